"""The two systems of every scenario, and their configuration files."""

import json
from datetime import UTC, datetime
from functools import cache

import tomlkit

from mcgw.border.config.keys import Keys
from tests.reference.model import AREA, Rule
from tests.support.pki import Pki


def ours(name):
    return f"sip:{name}@fire.internal"


ANN, BOB, CAT, SPY = map(ours, ("ann", "bob", "cat", "spy"))
#: Further IDs. The first two come and go; the last is always the spy's.
ANN_DATA, CAMERA, COVERT = map(ours, ("ann-data", "camera", "covert"))
CREW, RESERVE, CHIEF = map(ours, ("crew", "reserve", "chief"))
USERS = (ANN, BOB, CAT, SPY, ANN_DATA, CAMERA)
SETS = (CREW, RESERVE, CHIEF)
#: What the partner calls Bob. Nothing that it gets may hold his name, his label included.
BOB_OUTSIDE = ours("b1")

#: These speak the bare contract. Cat's radio is the product's own client.
RADIOS = ((ANN, "hand"), (ANN, "car"), (BOB, "bob-1"), (SPY, "hand"))
CLIENT_RADIO = (CAT, "hand")

DISPATCH = ours("dispatch")
PARTNERS_USERS = ("sip:dispatch@police.example", "sip:control@police.example")

#: In every gateway's file. It names the spy by a further ID, so it must hold for the person.
HIDE_THE_SPY = Rule(allow=False, targets=(COVERT,))
REPLAY_WINDOW = 30


def rule_table(rule, number, direction):
    """As a configuration file has it."""
    table = {
        "name": f"rule {number}",
        "effect": "allow" if rule.allow else "deny",
        "direction": direction,
        "actions": "*",
        "targets": list(rule.targets) or "*",
        "requesters": rule.requester or "*",
        "members": rule.members,
    }
    for key, time in (("not_before", rule.start), ("not_after", rule.end)):
        if time:
            table[key] = datetime.fromtimestamp(time, UTC)
    if direction == "inbound" and rule.allow:
        terms = {"emergency_only": rule.emergency_only, "ue_label": rule.label}
        terms |= {"area": "area.geojson"} if rule.area else {}
        terms |= {"precision": f"{rule.precision}m"} if rule.precision else {}
        terms |= {"min_interval": f"{rule.interval}s"} if rule.interval else {}
        terms |= {} if rule.speed else {"elements": ["point", "accuracy"]}
        table |= {"partners": "*", "terms": terms}
    return table


def _allow_all(direction):
    table = {"name": direction, "effect": "allow", "direction": direction}
    return table | {"actions": "*", "targets": "*"}


def lms_rule_tables(rules):
    own = [rule_table(rule, number, "local") for number, rule in enumerate(rules)]
    return [*own, _allow_all("inbound"), _allow_all("outbound")]


class Files:
    """Certificates, keys and configurations, in one folder."""

    def __init__(self, folder, address):
        """`address(name)` says where a process listens, and `address(name, link)` where to dial."""
        self.folder = folder
        self._address = address
        self.pki = {name: Pki(folder / "certs", name) for name in ("fire", "police")}
        self.issued = cache(lambda system, role: self.pki[system].role(role))
        self.keys = [Keys.generate()]
        Keys.generate().save(folder / "police-keys.json")
        ring = [[13, AREA[0]], [14, AREA[0]], [14, AREA[1]], [13, AREA[1]], [13, AREA[0]]]
        (folder / "area.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))

    def lms(self, system, rules=(), max_backlog=100_000):
        config = {
            "system": system,
            "domains": ["fire.internal" if system == "fire" else "police.example"],
            "inside": self._inside(system, "lms", f"{system} lms"),
            "store": {"path": f"{system}.db"},
            "subscriptions": {"replay_window": f"{REPLAY_WINDOW}s", "max_backlog": max_backlog},
            "reporting": {"routine_triggers": ["registration"]},
            "rules": lms_rule_tables(rules),
        }
        if system == "police":
            config["gateway"] = {"addresses": self._address("police inside", "inside")}
        return self._save(f"{system}-lms.toml", config)

    def fire_gateway(self, rules, pseudonyms, rotations):
        while len(self.keys) <= rotations:
            self.keys.append(self.keys[-1].rotated(keep=99))
        self.keys[rotations].save(self.folder / "fire-keys.json")
        kind = "pseudonyms" if pseudonyms else "domains"
        mapping = {kind: {"fire.internal": "fire.example"}, "pairs": {BOB: BOB_OUTSIDE}}
        partner = self._partner("police", ["police.example"], "police border", None, mapping)
        tables = [rule_table(rule, number, "inbound") for number, rule in enumerate(rules)]
        lms = self._address("fire lms", "lms")
        return self._gateway("fire", "fire.internal", lms, partner, tables)

    def police_gateway(self):
        mapping = {"domains": {"police.example": "police.example"}}
        domains = ["fire.example", "fire.internal"]
        partner = self._partner("fire", domains, "fire border", "border", mapping)
        rules = [_allow_all("outbound") | {"partners": "*"}]
        lms = self._address("police lms")
        return self._gateway("police", "police.example", lms, partner, rules)

    def _partner(self, name, domains, listener, link, mapping):
        return {
            "name": name,
            "domains": domains,
            "san": f"dns:gateway.{name}.example",
            "ca": str(self.pki[name].ca),
            "addresses": self._address(listener, link),
            "mapping": mapping,
        }

    def _gateway(self, system, domain, lms, partner, rules):
        inside = self._inside(system, "gateway", f"{system} inside")
        border = {"listen": self._address(f"{system} border"), "cert": inside["cert"]}
        config = {
            "system": system,
            "domains": [domain],
            "keys": f"{system}-keys.json",
            "inside": inside,
            "border": border | {"key": inside["key"]},
            "lms": {"addresses": lms},
            "audit": {"directory": f"{system}-audit"},
            "partners": [partner],
            "rules": rules,
        }
        return self._save(f"{system}-gateway.toml", config)

    def _inside(self, system, role, listener):
        issued = self.issued(system, role)
        files = {"cert": str(issued.cert), "key": str(issued.key), "ca": str(self.pki[system].ca)}
        return {"listen": self._address(listener), **files}

    def _save(self, name, config):
        path = self.folder / name
        path.write_text(tomlkit.dumps(config))
        return path
