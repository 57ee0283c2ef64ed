"""The main job through one mix of releases. Reports are known by their latitudes."""

from collections.abc import Callable, Mapping
from typing import Any

from tools.compat.agencies import CHAIN, COARSE, EXACT, IN_EMERGENCY, Agencies, ours, shown
from tools.compat.releases import Difference, Release, expect, until

Seen = dict[str, Any]
#: A latitude, and whether the report is an emergency's.
Track = list[tuple[float, bool]]

_SENT: Track = [(45.1, False), (45.2, False), (45.2, True), (45.3, True), (45.4, False)]
#: The end of the emergency, told before the radio moves on.
_END = (45.3, False)


def _track(seen: Seen) -> Track:
    """Rounded, so that a coarsened position is known again."""
    return [(round(latitude, 1), emergency) for latitude, emergency, *_ in seen["reports"]]


def _check_terms(what: str, requester: str, seen: Seen) -> None:
    for secret in ("internal", "covert", "gateway_context", "last_location"):
        if secret in seen["text"]:
            raise Difference(f"{what}: {secret!r} crossed")
    for latitude, _, _, precision in seen["reports"]:
        is_exact = latitude == round(latitude, 1)
        wanted = (False, 1000) if requester == COARSE else (True, 0)
        expect(f"{what}: exact, and precision", (is_exact, precision), wanted)
    expect(f"{what}: gaps", seen["gaps"], [])


class Incident:
    """A unit moves, raises an emergency and ends it. A denied member of its group does so too."""

    def __init__(
        self, agencies: Agencies, mix: Mapping[str, Release], radios: Release, dispatcher: Release
    ) -> None:
        self._agencies = agencies
        self._radios = radios
        self._dispatcher = dispatcher
        self._tag = f"{radios.name}-{dispatcher.name}"
        self._unit = f"unit-{self._tag}"
        self._crew = f"crew-{self._tag}"
        # An older hop drops radio states. Only the owner's gateway makes them from the flags.
        later_hops = (*(mix[name] for name in CHAIN[1:]), dispatcher)
        self._has_states = all(each.name == "new" for each in later_hops)
        self._is_all_new = all(each.name == "new" for each in (*mix.values(), radios, dispatcher))
        #: By name: who asks, and for whom.
        self._streams = {
            "by name": (EXACT, {"users": shown(self._unit)}),
            "by group, coarse": (COARSE, {"groups": shown(self._crew)}),
            "by group, in an emergency": (IN_EMERGENCY, {"groups": shown(self._crew)}),
        }

    def play(self) -> None:
        self._set_out()
        self._follow()
        self._check_streams()
        self._look_back()
        self._locate()
        self._alert_with_no_fix()

    def _set_out(self) -> None:
        ask = self._radios.ask
        access = self._agencies.at_fire()
        users = [ours(self._unit), ours(f"covert-{self._tag}")]
        expect(
            "directory", ask("affiliate", access=access, group=ours(self._crew), users=users), "OK"
        )
        ask("attach", name="uplink", access=access)
        for user in users:
            ask("switch_on", name="uplink", user=user)
        for latitude in (45.0, 45.1):  # the distance counts from the first, which is not reported
            ask("move", user=users[0], latitude=latitude)
        ask("move", user=users[1], latitude=50.0)
        ask("act", user=users[1], method="start_emergency")
        ask("flush", name="uplink")
        for name, (requester, targets) in self._streams.items():
            access = self._agencies.at_police(requester)
            self._dispatcher.ask("subscribe", name=self._id(name), access=access, **targets)
            self._wait(name, "a status", lambda seen: shown(self._unit) in seen["results"])

    def _follow(self) -> None:
        self._step(_SENT[1], "move", latitude=45.2)
        self._step(_SENT[2], "act", method="start_emergency")
        self._step(_SENT[3], "move", latitude=45.3)
        # The first release's radio may say nothing of the end until it next reports.
        self._step(_END if self._radios.name == "new" else None, "act", method="end_emergency")
        self._step(_SENT[4], "move", latitude=45.4)

    def _step(self, wanted: tuple[float, bool] | None, request: str, **arguments: Any) -> None:
        self._radios.ask(request, user=ours(self._unit), **arguments)
        self._radios.ask("flush", name="uplink")
        for name, (requester, _) in self._streams.items():
            if wanted and (wanted[1] or requester != IN_EMERGENCY):
                self._wait(name, str(wanted), lambda seen: wanted in _track(seen))

    def _check_streams(self) -> None:
        for name, (requester, _) in self._streams.items():
            only_emergencies = requester == IN_EMERGENCY
            status = "RESULT_WITHHELD" if only_emergencies else "RESULT_OK"
            self._wait_for_status(name, status)
            seen = self._seen(name)
            _check_terms(name, requester, seen)
            wanted = [each for each in _SENT if each[1] or not only_emergencies]
            expect(name, [each for each in _track(seen) if each != _END], wanted)
            if (self._has_states and not only_emergencies) or self._is_all_new:
                expect(f"{name}: radio states", seen["states"], [True, False])

    def _look_back(self) -> None:
        for requester in (EXACT, COARSE):
            access = self._agencies.at_police(requester)
            seen = self._dispatcher.ask("history", access=access, user=shown(self._unit))
            _check_terms("history", requester, seen)
            expect("history", seen["results"], {shown(self._unit): "RESULT_OK"})
            expect("history", sorted(each for each in _track(seen) if each != _END), sorted(_SENT))

    def _locate(self) -> None:
        for name, (requester, targets) in self._streams.items():
            seen = self._dispatcher.ask(
                "locate", access=self._agencies.at_police(requester), **targets
            )
            _check_terms(f"locate {name}", requester, seen)
            got = (seen["results"].get(shown(self._unit)), _track(seen))
            wanted = (
                ("RESULT_WITHHELD", []) if requester == IN_EMERGENCY else ("RESULT_OK", _SENT[-1:])
            )
            expect(f"locate {name}", got, wanted)

    def _alert_with_no_fix(self) -> None:
        """Only the new release can tell of it. Through the old it must come with the first fix."""
        ask = self._radios.ask
        user = f"indoors-{self._tag}"
        ask("switch_on", name="uplink", user=ours(user))
        access = self._agencies.at_police()
        self._dispatcher.ask(
            "subscribe", name=self._id("indoors"), access=access, users=shown(user)
        )
        until("indoors: a status", lambda: "RESULT_OK" in self._seen("indoors")["text"])
        ask("act", user=ours(user), method="start_emergency")
        if self._is_all_new:
            until("the alert with no fix", lambda: self._seen("indoors")["states"] == [True])
        ask("move", user=ours(user), latitude=46.0)
        until("the alert's first fix", lambda: (46.0, True) in _track(self._seen("indoors")))

    def _wait(self, name: str, what: str, holds: Callable[[Seen], bool]) -> None:
        until(f"{name}: {what}", lambda: holds(self._seen(name)))

    def _wait_for_status(self, name: str, status: str) -> None:
        self._wait(name, status, lambda seen: seen["results"].get(shown(self._unit)) == status)

    def _id(self, name: str) -> str:
        return f"{name} {self._tag}".replace(",", "").replace(" ", "-")

    def _seen(self, name: str) -> Seen:
        seen: Seen = self._dispatcher.ask("seen", name=self._id(name))
        return seen
