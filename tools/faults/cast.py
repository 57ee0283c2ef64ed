"""Who is in a fault run, and what the two systems have agreed."""

from collections.abc import Iterable
from typing import Any

from tools.faults.checker import Right

DISPATCH, CONTROL, TRAINEE = (
    f"sip:{name}@police.example" for name in ("dispatch", "control", "trainee")
)
ENGINES = [f"sip:engine-{number}@fire.internal" for number in range(200)]
#: Police get only their emergencies.
OFFICERS = [f"sip:officer-{number}@fire.internal" for number in range(10)]
#: A deny rule withholds them from police.
INVESTIGATORS = [f"sip:investigator-{number}@fire.internal" for number in range(5)]
USERS = [*ENGINES, *OFFICERS, *INVESTIGATORS]
#: No fault cancels, restricts or denies it, so its reports show whether a stream flows.
BEACON = ENGINES[0]


def external(user: str) -> str:
    return user.replace("@fire.internal", "@fire.example")


def _each(users: Iterable[str], right: Right) -> dict[str, Right]:
    return dict.fromkeys(users, right)


#: Stated apart from the rules below, so that the checker shares no code with the product.
RIGHTS: dict[str, dict[str, Right]] = {
    DISPATCH: _each(ENGINES, "all") | _each(OFFICERS, "emergencies"),
    CONTROL: _each(ENGINES, "coarse"),
    TRAINEE: {},
    "": _each(USERS, "all"),  # fire's own MC service server
}


def rule(name: str, effect: str, direction: str, **more: Any) -> dict[str, Any]:
    basics = {"name": name, "effect": effect, "direction": direction}
    return basics | {"partners": "*", "actions": "*", "targets": "*"} | more


def border_rules(system: str, denied: Iterable[str]) -> list[dict[str, Any]]:
    if system == "police":
        return [rule("anybody may ask", "allow", "outbound")]
    open_to_dispatch = ["sip:engine-*@fire.internal", "sip:investigator-*@fire.internal"]
    return [
        rule("withheld", "deny", "inbound", targets=[*INVESTIGATORS, *denied]),
        rule("dispatch", "allow", "inbound", requesters=DISPATCH, targets=open_to_dispatch),
        rule(
            "officers in an emergency",
            "allow",
            "inbound",
            requesters=DISPATCH,
            targets="sip:officer-*@fire.internal",
            terms={"emergency_only": True},
        ),
        rule(
            "control to 1 km",
            "allow",
            "inbound",
            requesters=CONTROL,
            targets="sip:engine-*@fire.internal",
            terms={"precision": "1000m"},
        ),
    ]
