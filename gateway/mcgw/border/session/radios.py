"""What a session knows of one user's radios, and what it has told of them.

The states that the caller should know are derived from what the owner has said and from which
grants cover each radio. `Radios.differences` gives what has to be told to get there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mcgw import v1
from mcgw.border.policy.grants import Grant
from mcgw.model.flows import Target

#: For each way that covers something, the grant that does. The key is the way's alias or group.
Cover = Mapping[Target | None, Grant]
NO_COVER: Cover = {}
LONG_AGO = -(2**70)


def widest(cover: Cover) -> Grant | None:
    """What crosses by several ways crosses once: on the first terms that show the most."""
    chosen = None
    for grant in cover.values():
        if chosen is None or (grant.allows_all_of(chosen) and not chosen.allows_all_of(grant)):
            chosen = grant
    return chosen


def _without(cover: Cover, via: Target | None) -> Cover:
    return {key: grant for key, grant in cover.items() if key != via}


@dataclass(slots=True)
class Radio:
    #: The owner's UE label.
    label: str
    #: When its latest position was measured, in nanoseconds, and what covers that as routine.
    time: int = LONG_AGO
    cover: Cover = field(default_factory=dict)
    #: Whether the owner has sent a RadioState for it. Until then the flags of its reports serve.
    stated: bool = False
    emergency: bool = False
    connected: bool | None = None
    #: The owner is a gateway, whose own terms no longer cover it.
    withheld: bool = False
    #: When `emergency` last changed, in Unix seconds, if the caller may know that.
    change_time: float | None = None
    #: In an emergency: the location that it is judged on, its time, and what covers it.
    alarm: v1.Location | None = None
    alarm_time: int = LONG_AGO
    alarm_cover: Cover = field(default_factory=dict)
    #: In an emergency: times at which it is known to have held, by which windows are judged.
    held_at: tuple[float, ...] = ()
    #: What has covered its emergency, or the end of that, in the message that is being made.
    crossing: Cover = field(default_factory=dict)
    ended: bool = False

    @property
    def is_alarmed(self) -> bool:
        """Whether it is in an emergency that the caller may know of."""
        return self.emergency and bool(self.alarm_cover or self.crossing)

    @property
    def is_settled(self) -> bool:
        """Whether all that covers it in this message will cover it afterwards."""
        return not self.crossing or (self.emergency and self.crossing == self.alarm_cover)

    def covering(self, fallback: Cover) -> Cover:
        """`fallback` covers any radio."""
        if self.withheld:
            return NO_COVER
        in_emergency = self.alarm_cover if self.emergency else NO_COVER
        return {**fallback, **self.cover, **in_emergency, **self.crossing}


class _Told(NamedTuple):
    emergency: bool = False
    lost: bool = False
    withheld: bool = False


_NORMAL = _Told()


@dataclass(slots=True)
class Radios:
    #: By the owner's UE label.
    known: dict[str, Radio] = field(default_factory=dict)
    #: By the label that the caller sees. A radio that is not here was told as normal, or never.
    told: dict[str, _Told] = field(default_factory=dict)
    #: Under no label: the radios whose emergency was told, and whose end was not.
    _unlabelled_alarms: frozenset[str] = frozenset()
    #: The labels that had an emergency when the user ceased to be shown.
    _lapsed: frozenset[str] = frozenset()

    def lapse(self) -> None:
        """The user is no longer shown, so the caller takes every state for unknown."""
        self._lapsed = self._lapsed.union(label for label, e in self.told.items() if e.emergency)
        self.told.clear()

    def rename(self) -> None:
        """Under a new pseudonym, an old label would link the two."""
        self.told.clear()
        self._lapsed = frozenset()

    def close_way(self, via: Target | None) -> None:
        for radio in self.known.values():
            radio.cover = _without(radio.cover, via)
            radio.alarm_cover = _without(radio.alarm_cover, via)
            radio.crossing = _without(radio.crossing, via)

    def radio(self, label: str) -> Radio:
        if label not in self.known:
            self.known[label] = Radio(label)
        return self.known[label]

    @property
    def is_normal(self) -> bool:
        """Whether forgetting all this would change nothing, for a user who is always covered."""
        return not self.told and not any(
            radio.emergency or radio.connected is False or radio.withheld
            for radio in self.known.values()
        )

    def differences(
        self, fallback: Cover, label_of: Callable[[str], str], *, may_withhold: bool
    ) -> list[tuple[v1.RadioState, Cover]]:
        """The states to tell, without their user, each with what covers it."""
        if self.is_normal and not (self._lapsed or any(e.ended for e in self.known.values())):
            return []
        groups: dict[str, list[tuple[Radio, Cover]]] = {label: [] for label in self.told}
        secret: set[str] = set()
        for label, radio in self.known.items():
            if radio.withheld:
                continue
            cover = radio.covering(fallback)
            # An emergency that is not covered must not show as a radio that is in none.
            is_secret = radio.emergency and not radio.is_alarmed
            grant = widest(radio.crossing or (radio.emergency and radio.alarm_cover) or cover)
            if grant is None:
                continue
            shown = label_of(label) if grant.redactor.shows_label else ""
            if is_secret:
                secret.add(shown)
            if not is_secret or radio.connected is False:
                groups.setdefault(shown, []).append((radio, cover))
        if self._lapsed and may_withhold:
            self._recall_lapsed(groups, secret, sees_all=bool(fallback))
        states: list[tuple[v1.RadioState, Cover]] = []
        for label, radios in sorted(groups.items()):
            if state := self._difference(label, radios, may_withhold=may_withhold):
                states.append((state, {k: v for _, cover in radios for k, v in cover.items()}))
        return states

    def _recall_lapsed(
        self, groups: dict[str, list[tuple[Radio, Cover]]], secret: set[str], *, sees_all: bool
    ) -> None:
        """Another device's routine report under the same label must not pass for an end."""
        for label in self._lapsed:
            radios = [radio for radio, _ in groups.get(label, ())]
            calm = {radio.label for radio in radios if not radio.emergency}
            unseen = not (label or sees_all) and bool(self._unlabelled_alarms - calm)
            if (unseen or label in secret) and not any(radio.is_alarmed for radio in radios):
                self.told[label] = _Told(emergency=True)
                groups.setdefault(label, [])
            if label in groups or sees_all or not label:
                self._lapsed -= {label}

    def _difference(
        self, label: str, radios: list[tuple[Radio, Cover]], *, may_withhold: bool
    ) -> v1.RadioState | None:
        """Where labels are withheld, several radios go by one."""
        told = self.told.get(label, _NORMAL)
        alarms = [radio for radio, _ in radios if radio.is_alarmed]
        ends = [radio for radio, _ in radios if radio.ended]
        links = [radio.connected for radio, _ in radios if radio.connected is not None]
        state = v1.RadioState(ue_label=label)
        # An emergency that goes out of sight has not ended.
        out_of_sight = told.emergency and not (told.withheld or alarms or ends)
        if not label:
            calm = {radio.label for radio, _ in radios if not radio.emergency}
            untold = self._unlabelled_alarms - calm if told.emergency else frozenset()
            self._unlabelled_alarms = untold.union(radio.label for radio in alarms)
            out_of_sight |= bool(untold and not alarms)
        if out_of_sight or not radios:
            if told.withheld or not may_withhold:
                return None
            self.told[label] = told._replace(withheld=True)
            state.emergency = told.emergency
            state.withheld = True
            if told.lost:
                state.connected = False
            return state
        now = _Told(emergency=bool(alarms), lost=not all(links))
        if now == told and (alarms or not ends):
            return None
        if now == _NORMAL:
            self.told.pop(label, None)
        else:
            self.told[label] = now
        state.emergency = now.emergency
        state.emergency_ended = bool(ends) and not alarms
        if links:
            state.connected = not now.lost
        if times := [radio.change_time for radio in alarms or ends if radio.change_time]:
            state.change_time.FromMicroseconds(round(max(times) * 1e6))
        return state
