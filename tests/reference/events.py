"""What can happen in a scenario. Each event is a method of `Scenario`, with its arguments.

They are drawn through `choose`, which picks one of a sequence: from Hypothesis, so that a failure
shrinks, or from a seeded generator, which is quicker for a long run.
"""

from mcgw import v1
from tests.reference import cast
from tests.reference.cast import ANN, ANN_DATA, BOB, CAMERA, CAT, RADIOS, SETS, SPY, USERS
from tests.reference.model import OPEN, Rule

PLACES = ("inside", "inside", "outside", "cell")
HOPS = ("border", "border", "border", "chain", "local", "local")
RARELY = (False, False, False, True)
_ODDITIES = (None, None, None, None, "bad bearing", "bare", "bare", "inside", "outside")


def some(choose, items, least, most):
    return tuple(dict.fromkeys(choose(items) for _ in range(choose(range(least, most + 1)))))


def window(choose, ends):
    """In seconds from now."""
    return choose([(None, None)] * 5 + [(-2, None), (0, None), (3, None), *ends])


def allow_rule(choose):
    targets = some(choose, (*USERS, *SETS, *SETS), 0, 2)
    start, end = window(choose, [(None, 5)])
    return Rule(
        allow=True,
        targets=targets,
        requester=choose(("", "", "", *cast.PARTNERS_USERS[:1])),
        members=choose((False, True)) and not set(targets).isdisjoint(SETS),
        start=start,
        end=end,
        area=choose((False, False, True)),
        emergency_only=choose(RARELY),
        precision=choose((0, 0, 0, 1000, 10_000)),
        interval=choose((0, 0, 0, 2, 3)),
        label=not choose(RARELY),
        speed=not choose(RARELY),
    )


def deny_rule(choose, names):
    start, end = choose(((None, None), (None, None), (2, 5), (0, 3), (-4, -1), (None, 2)))
    return Rule(allow=False, targets=(choose(names),), start=start, end=end)


def gateway_rule(choose):
    if choose(RARELY):
        return deny_rule(choose, (ANN, BOB, ANN_DATA, CAMERA, cast.BOB_OUTSIDE, cast.CREW))
    return allow_rule(choose)


def gateway_rules(choose):
    rules = [gateway_rule(choose) for _ in range(choose((1, 1, 0, 2)))]
    last = choose(("open", "open", "terms", "terms", "none"))
    if last == "terms":
        rules.append(Rule(**vars(allow_rule(choose)) | {"targets": (), "members": False}))
    return (*rules, OPEN) if last == "open" else tuple(rules)


def lms_rules(choose):
    by_crew = Rule(allow=True, targets=(cast.CREW, BOB), members=choose((True, False)))
    denial = deny_rule(choose, (ANN, BOB, ANN_DATA, CAMERA, cast.CREW))
    return choose(((OPEN,), (denial, OPEN), (denial, OPEN), (by_crew,)))


def targets(choose):
    return some(choose, (ANN, cast.CREW, ANN, cast.CREW, *USERS, *SETS), 1, 3)


def _report(choose):
    place = choose((*PLACES, *PLACES, "invalid"))
    kind = choose(("routine", "routine", "routine", "emergency", "emergency", "unstated"))
    clock = choose(("right",) * 6 + ("late", "future"))
    return choose(RADIOS), place, kind, clock, choose(_ODDITIES)


def _device(choose):
    event = choose(("report", "report", "change_emergency"))
    return choose((CAMERA, CAMERA, ANN_DATA)), event, EVENTS[event][1](choose)[1:]


def _subscribe(choose):
    interval = choose((0, 0, 0, 3))
    return choose(HOPS), choose((0, 0, 1)), targets(choose), interval, choose(RARELY)


def _enrol(choose):
    user = choose((ANN, BOB))
    return user, some(choose, (CAMERA, CAMERA, ANN_DATA) if user == ANN else (CAMERA,), 0, 2)


def _belong(choose):
    name = choose((ANN, ANN, BOB, BOB, CAT, SPY, SPY, ANN_DATA, CAMERA))
    return choose((cast.CREW, *SETS)), name, choose((True, True, False, False, "alone"))


def _blip(choose):
    name = choose(
        ("change_rules", "add_rule", "rotate_keys", "change_lms_rules", "belong", "enrol")
    )
    return choose(_WIRES), name, EVENTS[name][1](choose)


_PARAMETERS = ("routine_triggers", "emergency_triggers", "routine_elements", "emergency_elements")
_ANSWERS = (v1.RESULT_NO_FIX, v1.RESULT_REFUSED, None)
_PROCESSES = ("fire lms", "fire lms", "fire gateway", "police gateway", "police lms")
_WIRES = ("lms", "border", "client", "inside")

#: Each event, with how often it comes and how its arguments are drawn.
EVENTS = {
    "report": (14, _report),
    "change_emergency": (6, lambda c: (c(RADIOS), c((True, False)))),
    "burst": (2, lambda c: (c(RADIOS), [c((*PLACES, "invalid")) for _ in range(4)], c(range(6)))),
    "step_clock_back": (1, lambda c: (c(RADIOS), c(PLACES))),
    "send_backlog": (1, lambda c: (c(RADIOS), c(PLACES))),
    "use_device": (6, _device),
    "switch": (3, lambda c: (c(RADIOS), c(_ANSWERS))),
    "use_client": (4, lambda c: (c(("start", "start", "end", "lose fix", *PLACES[1:])),)),
    "configure": (1, lambda c: (c(_PARAMETERS), c((False, False, True)))),
    "belong": (8, _belong),
    "enrol": (3, _enrol),
    "restrict": (
        2,
        lambda c: (c((ANN, BOB, SPY)), c(("", cast.PARTNERS_USERS[0])), c((True, False))),
    ),
    "change_rules": (3, lambda c: (gateway_rules(c),)),
    "add_rule": (2, lambda c: (gateway_rule(c),)),
    "change_lms_rules": (1, lambda c: (lms_rules(c),)),
    "rotate_keys": (1, lambda c: ()),
    "suspend": (1, lambda c: (c(RARELY),)),
    "subscribe": (4, _subscribe),
    "pause": (3, lambda c: (c(range(2)), c((True, True, False)))),
    "locate": (3, lambda c: (c(HOPS), c((0, 0, 1)), targets(c), c((True, False)))),
    "ask_history": (1, lambda c: (c(HOPS), 0, c(USERS))),
    "damage": (5, lambda c: (c(_WIRES), c(("cut", "cut", "lossy")))),
    "blip": (3, _blip),
    "mend": (3, lambda c: ()),
    "restart": (2, lambda c: (c(_PROCESSES), c((False, True)))),
    "back_up_or_restore": (2, lambda c: (c(("back_up", "restore")),)),
    "wait": (1, lambda c: (c((3, 5, cast.REPLAY_WINDOW + 2)),)),
    "settle": (1, lambda c: ()),
}


def draw_menu(choose):
    """Each scenario leaves out most kinds of event, so that rare ones meet (swarm testing)."""
    kept = [name for name in EVENTS if name == "report" or choose((True, False, False))]
    return [name for name in kept for _ in range(EVENTS[name][0] + 2)]


def draw_event(choose, menu):
    name = choose(menu)
    return name, EVENTS[name][1](choose)


def draw_setting(choose):
    """Whether the partner sees pseudonyms, the LMS's `max_backlog`, and the first rules."""
    return choose((False, False, True)), choose((100_000, 100_000, 2)), gateway_rules(choose)


def draw_opening(choose):
    """Most of what is worth comparing needs members, positions and a subscriber."""
    events = [("belong", (choose(SETS[:2]), name, True)) for name in some(choose, USERS, 0, 3)]
    events += [("enrol", _enrol(choose)) for _ in range(choose((0, 1)))]
    events += [("switch", (radio, v1.RESULT_NO_FIX)) for radio in some(choose, RADIOS, 0, 2)]
    events += [("report", _report(choose)) for _ in range(choose((0, 1, 2)))]
    return [*events, ("subscribe", _subscribe(choose))]
