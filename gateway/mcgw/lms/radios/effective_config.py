"""A radio's configuration from its layers: the original, temporary ones, and triggers. No I/O.

A temporary configuration replaces parameters, and a trigger only ever adds reports. Neither takes
anything from an emergency, unless it names the emergency's own parameter. A radio takes 64 criteria
of each kind, so a layer is applied whole or not at all: see `fits`.
"""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from mcgw import v1
from mcgw.lms.storage.entries import Json
from mcgw.model.locations import ELEMENT_FIELDS, MAX_LIST
from mcgw.model.reporting import TAG_PREFIX
from mcgw.model.times import nanoseconds

Configuration = v1.ReportingConfiguration


_EMERGENCY_STARTS = (
    v1.TRIGGER_EVENT_EMERGENCY_ALERT,
    v1.TRIGGER_EVENT_EMERGENCY_CALL,
    v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL,
)
#: These bound the message that tells a radio what follows.
_MOST_SUCCESSORS = 16
_MOST_SUCCESSOR_BYTES = 256 << 10


def to_text(configuration: Configuration) -> str:
    """For a record."""
    return base64.b64encode(configuration.SerializeToString()).decode()


def from_text(text: str) -> Configuration:
    return Configuration.FromString(base64.b64decode(text))


@dataclass(frozen=True)
class Temporary:
    """The record of one temporary configuration of a user."""

    configuration: Configuration
    #: Unix time.
    expires: float
    #: The partner that set it. Empty: this system.
    system: str = ""
    #: The one radio that it is for. Empty: all of the user's, but for those in `lifted`.
    label: str = ""
    lifted: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        return cls(
            configuration=from_text(value["configuration"]),
            expires=value["expires"],
            system=value["system"],
            label=value["label"],
            lifted=tuple(value["lifted"]),
        )

    @staticmethod
    def expiry_of(value: Mapping[str, Any]) -> float:
        """Spares reading the configuration."""
        return float(value["expires"])

    def to_json(self) -> dict[str, Json]:
        return {
            "configuration": to_text(self.configuration),
            "expires": self.expires,
            "system": self.system,
            "label": self.label,
            "lifted": list(self.lifted),
        }

    def is_for(self, label: str) -> bool:
        return self.label in ("", label) and label not in self.lifted


class Successor(NamedTuple):
    #: The Unix time at which it takes over.
    start: float
    configuration: Configuration


@dataclass
class Layers:
    """One user's, oldest first. They always fit, whichever of them expire or are lifted."""

    original: Configuration
    temporaries: list[Temporary] = field(default_factory=list)
    triggers: list[Configuration] = field(default_factory=list)
    #: The names of the records that do not fit, and so are not applied.
    left_out: set[str] = field(default_factory=set)

    @classmethod
    def admit(
        cls,
        original: Configuration,
        temporaries: Mapping[str, Temporary],
        triggers: Mapping[str, Configuration],
    ) -> Self:
        """Each fitted when it came. But the original may have grown, or two came at once."""
        wanted = [each.configuration for each in temporaries.values()]
        if fits(original, wanted, list(triggers.values())):
            return cls(original, list(temporaries.values()), list(triggers.values()))
        layers = cls(original)
        for name, temporary in temporaries.items():
            if layers.has_room_for_temporary(temporary.configuration):
                layers.temporaries.append(temporary)
            else:
                layers.left_out.add(name)
        for name, trigger in triggers.items():
            if layers.has_room_for_trigger(trigger):
                layers.triggers.append(trigger)
            else:
                layers.left_out.add(name)
        return layers

    def has_room_for_temporary(self, configuration: Configuration) -> bool:
        standing = [each.configuration for each in self.temporaries]
        return fits(self.original, [*standing, configuration], self.triggers)

    def has_room_for_trigger(self, configuration: Configuration) -> bool:
        standing = [each.configuration for each in self.temporaries]
        return fits(self.original, standing, [*self.triggers, configuration])

    def configuration(self, label: str, now: float) -> Configuration:
        in_force = [e for e in self.temporaries if e.is_for(label) and e.expires > now]
        return layered(self.original, [each.configuration for each in in_force], self.triggers)

    def successors(self, label: str, now: float) -> list[Successor]:
        """What takes over as each temporary configuration expires, soonest first."""
        expiries = {e.expires for e in self.temporaries if e.is_for(label) and e.expires > now}
        if not expiries:
            return []
        found: list[Successor] = []
        before = self.configuration(label, now)
        size = 0
        for expiry in sorted(expiries):
            after = self.configuration(label, expiry)
            if after == before:
                continue
            size += after.ByteSize()
            if len(found) + 1 == _MOST_SUCCESSORS or size > _MOST_SUCCESSOR_BYTES:
                # A radio with no link then drops the rest early, which is better than late.
                return [*found, Successor(expiry, self.configuration(label, max(expiries)))]
            found.append(Successor(expiry, after))
            before = after
        return found


def tagged(configuration: Configuration, tag: str) -> Configuration:
    """A copy in which each criterion that had no ID has its own, derived from the tag.

    A report names one event, but the ID of every criterion that fired.
    """
    result = Configuration()
    result.CopyFrom(configuration)
    # The hash bounds the length, and keeps the tag from those who see the reports.
    stem = TAG_PREFIX + hashlib.sha256(tag.encode()).hexdigest()[:16]
    chosen = (result.routine_triggers, result.emergency_triggers, result.storage_triggers)
    for index, trigger in enumerate(each for kind in chosen for each in kind.triggers):
        if not trigger.id:
            trigger.id = f"{stem}.{index}"
    return result


def fits(
    original: Configuration, temporaries: Sequence[Configuration], triggers: Sequence[Configuration]
) -> bool:
    """Whether a radio can take all the criteria, whichever temporary configurations are left."""
    bases = (original, *temporaries)
    routine = _keys(each for layer in triggers for each in layer.routine_triggers.triggers)
    if routine and any(_count(base.routine_triggers, routine) > MAX_LIST for base in bases):
        return False
    replaces_routine = any(layer.HasField("routine_triggers") for layer in temporaries)
    changes_emergency = any(e.HasField("emergency_triggers") for e in (*temporaries, *triggers))
    if not (replaces_routine or changes_emergency):
        return True
    emergency = _keys(each for layer in triggers for each in layer.emergency_triggers.triggers)
    if replaces_routine:
        emergency |= _keys(original.routine_triggers.triggers)
    for base in bases:
        starts = _missing_starts(base.emergency_triggers.triggers)
        if _count(base.emergency_triggers, emergency | _keys(starts)) > MAX_LIST:
            return False
    return True


def layered(
    original: Configuration,
    temporaries: Sequence[Configuration],
    triggers: Sequence[Configuration] = (),
) -> Configuration:
    """The layers must fit. Of the temporary ones, the last wins."""
    result = Configuration()
    for layer in (original, *temporaries):
        for parameter, value in layer.ListFields():
            getattr(result, parameter.name).CopyFrom(value)
    for layer in triggers:
        _widen(result, layer)
    if temporaries:
        routine = _keys(result.routine_triggers.triggers)
        replaced = [e for e in original.routine_triggers.triggers if _key(e) not in routine]
        if replaced:
            _add(result.emergency_triggers, replaced)
    if result.HasField("emergency_elements"):  # absent is all of them
        for layer in (original, result):
            _add_elements(
                result.emergency_elements, layer.routine_elements.elements or ELEMENT_FIELDS
            )
    _spell_out_emergency(result)
    return result


def _widen(result: Configuration, layer: Configuration) -> None:
    if layer.HasField("routine_triggers"):
        _add(result.routine_triggers, layer.routine_triggers.triggers)
    if layer.HasField("emergency_triggers"):
        _add(result.emergency_triggers, layer.emergency_triggers.triggers)
    if result.HasField("routine_elements"):
        _add_elements(result.routine_elements, layer.routine_elements.elements)
    if result.HasField("emergency_elements"):
        _add_elements(result.emergency_elements, layer.emergency_elements.elements)
    # Table 10.9.2.4-1: criteria that come with no minimum time have one of 0.
    has_minimum = layer.HasField("min_interval") or layer.HasField("routine_triggers")
    if has_minimum and nanoseconds(layer.min_interval) < nanoseconds(result.min_interval):
        result.min_interval.CopyFrom(layer.min_interval)


def _spell_out_emergency(result: Configuration) -> None:
    """Name the start of an emergency, and the routine criteria, among the emergency criteria.

    A radio of the first release adds them only if it has routine criteria and no emergency ones.
    Later radios always do, so they lose nothing where the copies find no room.
    """
    if not result.ListFields():  # note 1: reporting is cancelled
        return
    if result.HasField("routine_triggers") and not result.HasField("emergency_triggers"):
        return
    emergency = result.emergency_triggers.triggers
    routine = result.routine_triggers.triggers
    present = _keys(emergency)
    copies = [each for each in routine if _key(each) not in present]
    copies.sort(key=lambda each: not each.HasField("period"))
    starts = _missing_starts([*emergency, *routine])
    emergency.extend([*starts, *copies][: max(MAX_LIST - len(emergency), 0)])


def _missing_starts(triggers: Iterable[v1.Trigger]) -> list[v1.Trigger]:
    events = {each.event for each in triggers}
    return [v1.Trigger(event=event) for event in _EMERGENCY_STARTS if event not in events]


def _add(chosen: v1.TriggerSet, more: Iterable[v1.Trigger]) -> None:
    chosen.SetInParent()
    present = _keys(chosen.triggers)
    for trigger in more:
        if _key(trigger) not in present:
            present.add(_key(trigger))
            chosen.triggers.append(trigger)


def _add_elements(chosen: v1.ElementSet, more: Iterable[v1.Element.ValueType]) -> None:
    chosen.elements[:] = sorted({*chosen.elements, *more})


def _count(chosen: v1.TriggerSet, more: set[bytes]) -> int:
    """How many criteria there are after `_add`."""
    return len(chosen.triggers) + len(more - _keys(chosen.triggers))


def _key(trigger: v1.Trigger) -> bytes:
    return trigger.SerializeToString()


def _keys(triggers: Iterable[v1.Trigger]) -> set[bytes]:
    return {_key(each) for each in triggers}
