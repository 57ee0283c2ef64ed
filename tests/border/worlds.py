"""Random policies and mappings, and a plain evaluator that shares no code with the border."""

from datetime import UTC, datetime
from fnmatch import fnmatchcase

from tests.border.rig import CONTROL, DISPATCH

#: Every internal name holds this, and no external one does.
MARK = "zq"
USERS = [
    f"sip:{MARK}{number}@{domain}.internal" for domain in ("a", "b") for number in range(10, 13)
]
ALIAS_ID, GROUP_ID = f"sip:{MARK}20@a.internal", f"sip:{MARK}21@b.internal"
DOMAINS = ["a.internal", "b.internal"]
REQUESTERS = {"police": [DISPATCH, "sip:trainee@police.example", ""], "rail": [CONTROL, ""]}
ACTIONS = ["request", "subscribe", "cancel_other", "configure", "history"]
KINDS = ["user", "functional_alias", "group"]
ELEMENTS = "point accuracy speed bearing altitude ecgi ncgi mbms_sais neighbour_cells".split()  # noqa: SIM905

_OURS = [*USERS, ALIAS_ID, "*", "*", "*", "sip:*@a.internal", "sip:zq1*@*.internal", "*11@b.*"]
_THEIRS = ["*", "*", "*", DISPATCH, "sip:*@police.example", "sip:*r*@*.example"]


def some(random, choices, most=2):
    return random.sample(choices, random.randint(1, most))


def random_mapping(random):
    paired = random.sample([*USERS, ALIAS_ID, GROUP_ID], random.randint(2, 8))
    hidden = random.sample(DOMAINS, random.randint(0, 2))
    return {
        "pairs": {each: f"sip:unit-{n}@fire.example" for n, each in enumerate(paired)},
        "pseudonyms": {domain: f"{domain[0]}.fire.example" for domain in hidden},
    }


def random_terms(random, area):
    choices = {
        "area": area,
        "emergency_only": True,
        "elements": some(random, ELEMENTS[2:], 4) + random.choice([[], ["point", "accuracy"]]),
        "ue_label": False,
        "precision": "1km",
        "min_interval": "30s",
        "history_reach": "10m",
    }
    terms = {key: value for key, value in choices.items() if random.random() < 0.25}
    if "precision" in terms:
        terms.pop("elements", None)
    return terms


def random_rules(random, now, area, directions=("inbound",)):
    rules = []
    for number in range(random.randint(2, 8)):
        direction = random.choice(directions)
        ours, theirs = some(random, _OURS), some(random, _THEIRS)
        rule = {
            "name": f"rule {number}",
            "effect": "deny" if random.random() < 0.2 else "allow",
            "direction": direction,
            "partners": random.choice(["*", "*", "police", "r*"]),
            "actions": random.choice([["*"], ["*"], some(random, ACTIONS, 3)]),
            "targets": ours if direction == "inbound" else theirs,
            "requesters": theirs if direction == "inbound" else ours,
        }
        if random.random() < 0.2:
            rule["requesters"].append("server")
        if random.random() < 0.2:
            rule["kinds"] = some(random, KINDS)
        if random.random() < 0.25:
            moment = datetime.fromtimestamp(now + random.choice([-1800, 1800]), UTC)
            rule[random.choice(["not_before", "not_after"])] = moment
        if (rule["effect"], direction) == ("allow", "inbound"):
            rule["terms"] = random_terms(random, area)
        rules.append(rule)
    return rules


def evaluate(rules, direction, partner, requester, action, kind, target, now):
    """The deciding rule's name, and the allow rules that apply."""
    matching = [
        rule
        for rule in rules
        if rule["direction"] == direction
        and fnmatchcase(partner, rule["partners"])
        and any(fnmatchcase(requester or "server", each) for each in rule["requesters"])
        and any(each in ("*", action) for each in rule["actions"])
        and any(fnmatchcase(target, each) for each in rule["targets"])
        and kind in rule.get("kinds", KINDS)
        and ("not_before" not in rule or rule["not_before"].timestamp() <= now)
        and ("not_after" not in rule or now < rule["not_after"].timestamp())
    ]
    for rule in matching:
        if rule["effect"] == "deny":
            return rule["name"], []
    return (matching[0]["name"] if matching else "(default deny)"), matching
