"""A radio's configuration from its layers: the original, temporary ones, and triggers. No I/O."""

import base64
from collections.abc import Iterable, Sequence
from typing import Any

from mcgw import v1
from mcgw.model.locations import MAX_LIST
from mcgw.model.times import nanoseconds

Configuration = v1.ReportingConfiguration

_EMERGENCY_STARTS = (
    v1.TRIGGER_EVENT_EMERGENCY_ALERT,
    v1.TRIGGER_EVENT_EMERGENCY_CALL,
    v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL,
)


def to_text(configuration: Configuration) -> str:
    """For a record."""
    return base64.b64encode(configuration.SerializeToString()).decode()


def from_text(text: str) -> Configuration:
    return Configuration.FromString(base64.b64decode(text))


def layered(
    original: Configuration,
    temporaries: Sequence[Configuration],
    triggers: Sequence[Configuration] = (),
) -> Configuration:
    """Temporary ones replace parameters, the last winning. Triggers only ever add reports."""
    result = Configuration()
    for layer in (original, *temporaries):
        for field, value in layer.ListFields():
            getattr(result, field.name).CopyFrom(value)
    if result.routine_triggers != original.routine_triggers and not any(
        layer.HasField("emergency_triggers") for layer in temporaries
    ):
        _keep_emergency_criteria(result, original)
    for layer in triggers:
        _widen(result, layer)
    return result


def _keep_emergency_criteria(result: Configuration, original: Configuration) -> None:
    """They lean on the routine criteria, which have just been replaced."""
    if original.HasField("emergency_triggers"):
        routine = original.routine_triggers.triggers
        _add(result.emergency_triggers, (t for t in routine if t.event in _EMERGENCY_STARTS))
    elif original.HasField("routine_triggers"):
        _add(result.emergency_triggers, _implied_emergency_criteria(original))


def _implied_emergency_criteria(configuration: Configuration) -> list[v1.Trigger]:
    starts = [v1.Trigger(event=event) for event in _EMERGENCY_STARTS]
    return [*starts, *configuration.routine_triggers.triggers]


def _widen(result: Configuration, layer: Configuration) -> None:
    if layer.HasField("routine_triggers"):
        _add(result.routine_triggers, layer.routine_triggers.triggers)
    if layer.HasField("emergency_triggers"):
        if not result.HasField("emergency_triggers"):
            _add(result.emergency_triggers, _implied_emergency_criteria(result))
        _add(result.emergency_triggers, layer.emergency_triggers.triggers)
    name: Any
    for name in ("routine_elements", "emergency_elements"):
        if result.HasField(name):  # absent is all of them
            chosen = getattr(result, name).elements
            chosen[:] = sorted({*chosen, *getattr(layer, name).elements})
    if layer.HasField("min_interval") and (
        nanoseconds(layer.min_interval) < nanoseconds(result.min_interval)
    ):
        result.min_interval.CopyFrom(layer.min_interval)


def _add(chosen: v1.TriggerSet, more: Iterable[v1.Trigger]) -> None:
    chosen.SetInParent()
    for trigger in more:
        if len(chosen.triggers) < MAX_LIST and trigger not in chosen.triggers:
            chosen.triggers.append(trigger)
