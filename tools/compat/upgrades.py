"""What the old release leaves behind must serve the new: stores, tokens, logs and state files."""

import json
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tools.compat.agencies import CHAIN, REPLICA, Agencies, ours, shown
from tools.compat.releases import Difference, Release, expect, until

_UNIT = "unit-1"
_CREW = "crew-1"
_WAYS = {"users": shown(_UNIT), "groups": shown(_CREW)}
#: At 20 ms each, this outlasts any start of an LMS that `until` would wait for.
_MOST_REPORTS = 1500


def _history(agencies: Agencies, client: Release, *lms: str) -> list[tuple[float, bool]]:
    """Oldest first."""
    seen = client.ask("history", access=agencies.at_fire(*lms), user=ours(_UNIT))
    return [(latitude, emergency) for latitude, emergency, *_ in reversed(seen["reports"])]


def _command(release: Release, folder: Path, *arguments: str | Path) -> str:
    output = folder / "command.out"
    if release.spawn(output, *arguments).wait(60):
        raise Difference(f"mcgw {' '.join(map(str, arguments[:2]))}: {output.read_text()}")
    return output.read_text()


class RollingUpgrade:
    """Streams stay open throughout. After each upgrade, others resume with an all-old token."""

    def __init__(self, agencies: Agencies, old: Release, new: Release) -> None:
        self._agencies = agencies
        self._old = old
        self._new = new
        self._sent: list[tuple[float, bool]] = []
        self._is_migrated = False

    def play(self, order: Sequence[str]) -> None:
        agencies = self._agencies
        old = self._old
        agencies.start(dict.fromkeys(CHAIN, old))
        agencies.wait_for_links(old)
        old.ask("affiliate", access=agencies.at_fire(), group=ours(_CREW), users=[ours(_UNIT)])
        old.ask("attach", name="up", access=agencies.at_fire())
        away = [*order, "client"]
        for name in ("open", *away):
            self._subscribe(old, name, {})
        self._send(False, True)
        tokens = {}
        for name in away:
            self._check(old, name, 0)
            for stream in (f"{name}-{way}" for way in _WAYS):
                tokens[stream] = old.ask("seen", name=stream)["token"]
                old.ask("close", name=stream)
        missed_from = len(self._sent)
        logs = {path: path.read_bytes() for path in agencies.folder.glob("*-audit/*.jsonl")}
        expect("audit logs", len(logs), 2)

        for process in order:
            self._upgrade(process)
            self._subscribe(old, process, tokens)
            self._check(old, process, missed_from)
            self._check(old, "open", 0)
        self._subscribe(self._new, "client", tokens)
        self._check(self._new, "client", missed_from)
        expect("history", _history(agencies, self._new), self._sent)
        _check_audit_logs(agencies, self._new, logs, calls=len(_WAYS) * (2 * len(away) + 1))

    def _upgrade(self, process: str) -> None:
        """In the midst of an emergency."""
        self._send(False, True)
        self._agencies.start({process: self._new})
        if process == "fire-lms":
            self._is_migrated = True
            known = self._new.ask("locate", access=self._agencies.at_fire(), users=ours(_UNIT))
            expect("the emergency in the old store", known["states"], [True])
        self._send(False, True, False)

    def _send(self, *flags: bool) -> None:
        for emergency in flags:
            latitude = 40 + len(self._sent) / 8
            self._sent.append((latitude, emergency))
            self._old.ask(
                "submit", name="up", user=ours(_UNIT), latitude=latitude, emergency=emergency
            )
        self._old.ask("flush", name="up")

    def _subscribe(self, client: Release, name: str, tokens: Mapping[str, str]) -> None:
        access = self._agencies.at_police()
        for way, target in _WAYS.items():
            stream = f"{name}-{way}"
            token = tokens.get(stream, "")
            client.ask("subscribe", name=stream, access=access, token=token, **{way: target})
            until(f"{stream}: a token", partial(_has_token, client, stream))

    def _check(self, client: Release, name: str, first: int) -> None:
        for way, target in _WAYS.items():
            stream = f"{name}-{way}"
            until(f"{stream}: the last report", partial(self._has_all, client, stream))
            seen = client.ask("seen", name=stream)
            expect(stream, _live(seen), self._sent[first:])
            expect(stream, seen["results"], dict.fromkeys((target, shown(_UNIT)), "RESULT_OK"))
            # The old store did not keep who had left a group, so its replay begins with a gap.
            excused = 1 if way == "groups" and self._is_migrated else 0
            expect(f"{stream}: gaps", seen["gaps"][excused:], [])

    def _has_all(self, client: Release, stream: str) -> bool:
        return self._sent[-1] in _live(client.ask("seen", name=stream))


def _has_token(client: Release, stream: str) -> bool:
    seen = client.ask("seen", name=stream)
    return bool(seen["token"]) and seen["results"].get(shown(_UNIT)) == "RESULT_OK"


def _live(seen: Mapping[str, Any]) -> list[tuple[float, bool]]:
    return [(at, emergency) for at, emergency, last_known, _ in seen["reports"] if not last_known]


def rolling_upgrade(agencies: Agencies, old: Release, new: Release, order: Sequence[str]) -> None:
    RollingUpgrade(agencies, old, new).play(order)


def _check_audit_logs(
    agencies: Agencies, new: Release, earlier: dict[Path, bytes], calls: int
) -> None:
    for path, start in earlier.items():
        now = path.read_bytes()
        expect(f"{path.parent.name} goes on", (now.startswith(start), now != start), (True, True))
    run = partial(_command, new, agencies.folder, "audit")
    for name in ("fire-gateway", "police-gateway"):
        run("verify", "-c", agencies.config(name))
    said = run("who-saw", "-c", agencies.config("fire-gateway"), "--json", ours(_UNIT))
    viewers = json.loads(said)["viewers"]
    expect(
        "who-saw",
        [(e["partner"], e["allowed_calls"] >= calls) for e in viewers],
        [("police", True)],
    )


def radio_state(agencies: Agencies, old: Release, new: Release) -> None:
    """Reports that were stored off the network, and others that never got a link."""
    state = str(agencies.folder / "radio.db")
    user = ours(_UNIT)
    agencies.start({"fire-lms": new})
    old.ask("attach", name="up", access=agencies.at_fire(), state=state)
    old.ask("switch_on", name="up", user=user)
    old.ask("act", user=user, method="leave_network")
    for latitude in (45.0, 45.1, 45.2):  # the distance counts from the first, which is not stored
        old.ask("move", user=user, latitude=latitude)
    old.ask("close", name="up")
    old.ask("attach", name="up", access=agencies.at_fire(REPLICA), state=state)  # it is not running
    old.ask("submit", name="up", user=user, latitude=45.3)
    old.ask("submit", name="up", user=user, latitude=45.4, emergency=True)
    old.ask("close", name="up")
    expect("history before", _history(agencies, new), [])

    new.ask("attach", name="up", access=agencies.at_fire(), state=state)
    new.ask("switch_on", name="up", user=user)
    new.ask("flush", name="up")
    wanted = [(45.1, False), (45.2, False), (45.3, False), (45.4, True)]
    expect("history", _history(agencies, new), wanted)


def old_replica(agencies: Agencies, old: Release, new: Release) -> None:
    """A radio keeps sending to an old LMS while a new one migrates their PostgreSQL store."""
    sent: list[tuple[float, bool]] = []

    def send() -> None:
        sent.append((10 + len(sent) / 64, len(sent) % 5 == 0))
        latitude, emergency = sent[-1]
        old.ask("submit", name="up", user=ours(_UNIT), latitude=latitude, emergency=emergency)

    def write_at_old() -> str:
        users = [ours(_UNIT)]
        return str(old.ask("affiliate", access=agencies.at_fire(), group=ours(_CREW), users=users))

    agencies.start({"fire-lms": old})
    expect("a write before the migration", write_at_old(), "OK")
    old.ask("attach", name="up", access=agencies.at_fire("fire-lms", REPLICA))
    send()
    old.ask("flush", name="up")
    agencies.start({REPLICA: new}, wait=False)
    while not agencies.is_ready(REPLICA):
        expect("the new LMS starts in time", len(sent) < _MOST_REPORTS, True)
        send()
        time.sleep(0.02)
    expect("a write after the migration", write_at_old(), "UNAVAILABLE")
    send()
    old.ask("flush", name="up")
    expect("acknowledged", sorted(old.ask("acknowledged", name="up")), [at for at, _ in sent])
    expect("history at the new LMS", _history(agencies, new, REPLICA), sent)
