"""Turning one message from radios into one write. A bad part costs only itself."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Protocol, TypeVar

from mcgw import v1
from mcgw.lms.radios.registry import Answer, Radio, RadioRecord
from mcgw.lms.radios.screening import Screen, check_service_ids
from mcgw.lms.radios.strays import ends_after_handover
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import (
    Batch,
    Change,
    Part,
    RadioEvent,
    Upload,
    Write,
    radio_events_part,
    reports_part,
)
from mcgw.model.errors import FieldError
from mcgw.model.locations import check_count, check_text, newest_location, report_time
from mcgw.model.reporting import PARAMETER_FIELDS
from mcgw.model.times import check_timestamp
from mcgw.pki.peers import Peer

T = TypeVar("T", v1.Registration, v1.LocationAnswer, v1.HistoryAnswer, v1.RadioId)

#: The store's integers are signed.
_LARGEST_NUMBER = 2**63 - 1
_ANSWERS = (v1.RESULT_OK, v1.RESULT_NO_FIX, v1.RESULT_REFUSED)
_CALLS = (v1.TRIGGER_EVENT_EMERGENCY_CALL, v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL)
_MOST_RADIOS = 64


class _NamesRadio(Protocol):
    user: str
    ue_label: str


class Ingest:
    def __init__(self, runtime: LmsRuntime, peer: Peer, session: str, now: float) -> None:
        self.screen = Screen(runtime.state, peer, now, runtime.config.radios.max_clock_skew)
        self.write = Write(self.screen.draft.changes)
        self.rejections: list[v1.Rejection] = []
        self.warnings: list[v1.Rejection] = []
        #: To act on once the write is stored.
        self.registered: dict[Radio, RadioRecord] = {}
        self.departed: list[Radio] = []
        self.answers: list[Answer] = []
        self._runtime = runtime
        self._session = session
        self._now = now
        self._events: list[RadioEvent] = []

    def take(self, request: v1.AttachRequest, sender: str) -> None:
        request.DiscardUnknownFields()
        self._each(request.registrations, "registrations", self._register)
        if request.HasField("batch"):
            self._batch(request.batch, sender)
        self._each(request.location_answers, "location_answers", self._location_answer)
        self._each(request.history_answers, "history_answers", self._history_answer)
        self._each(request.departures, "departures", self._depart)
        parts = []
        if request.location_answers:
            located = [each for each in self.answers if isinstance(each, v1.LocationAnswer)]
            reports = [each.report for each in located if each.result == v1.RESULT_OK]
            parts.append(reports_part(v1.ReportBatch(reports=reports)))
        if self._events:
            parts.append(radio_events_part(self._events))
        self.write.parts = parts

    def _radio(self, radio: v1.RadioId) -> Radio:
        check_text(radio.ue_label, "radio.ue_label")
        radio.user = self.screen.own(radio.user, "radio.user")
        return radio.user, radio.ue_label

    def _reject(
        self, radio: _NamesRadio, error: FieldError, sequence: int = 0, index: int = 0
    ) -> None:
        self.rejections.append(_notice(radio, error.message, sequence, index))
        self._runtime.counts["rejected"] += 1

    def _warn(self, radio: _NamesRadio, text: str, sequence: int = 0, index: int = 0) -> None:
        self.warnings.append(_notice(radio, f"{text}: it was dropped", sequence, index))

    def _each(self, items: Sequence[T], field: str, take: Callable[[T], None]) -> None:
        for index, item in enumerate(items):
            try:
                take(item)
            except FieldError as error:
                radio = item if isinstance(item, v1.RadioId) else item.radio
                self._reject(radio, error.within(f"{field}[{index}]"))

    def _register(self, registration: v1.Registration) -> None:
        user, label = radio = self._radio(registration.radio)
        draft = self.screen.draft
        check_service_ids(registration.service_ids, self.screen.own)
        if draft.main(user) != user:
            raise FieldError("radio.user", "is a further ID of another user: give the main one")
        self._make_room(user, label)
        draft.add_user(user, with_radio=True)
        if registration.service_ids:
            for refusal in draft.register_ids(user, registration.service_ids):
                self._warn(registration.radio, refusal)
        unsupported = PARAMETER_FIELDS.keys() & registration.unsupported_parameters
        record = RadioRecord(self._session, int(self._now), tuple(sorted(unsupported)))
        self.write.changes.append(record.change(radio))
        self.registered[radio] = record
        if self._runtime.state.radios.is_lost(*radio):
            self._events.append(RadioEvent("connected", *radio))
        if registration.stored_reports:
            self._events.append(RadioEvent("stored", *radio))

    def _make_room(self, user: str, label: str) -> None:
        """The oldest radio that is gone makes way for a new one."""
        known = self._runtime.records.of("radio", user)
        if label in known or len(known) < _MOST_RADIOS:
            return
        for other in known:
            record = RadioRecord.of(self._runtime.records, (user, other))
            if record and not self._runtime.sessions.lives(record.session):
                self.write.changes.append(Change("radio", user, other))
                return
        raise FieldError("radio.ue_label", f"the user has {_MOST_RADIOS} radios already")

    def _depart(self, named: v1.RadioId) -> None:
        radio = self._radio(named)
        record = self.registered.pop(radio, None) or RadioRecord.of(self._runtime.records, radio)
        self.departed.append(radio)
        # If it has registered on another stream since, that stands.
        if record and record.session == self._session:
            self.write.changes.append(RadioRecord("", int(self._now)).change(radio))

    def _batch(self, batch: v1.ReportBatch, sender: str) -> None:
        sequence = batch.sequence
        if not 1 <= sequence <= _LARGEST_NUMBER:
            raise FieldError("batch.sequence", "must be from 1 up to but not 2^63")
        findings = self.screen.batch(batch)
        for index, errors in sorted(findings.dropped.items()):
            for error in errors:
                text = error.within(f"batch.reports[{index}]").message
                self._warn(batch.reports[index], text, sequence, index)
        if not (findings.faults or batch.emergency_changes):
            self._end_strays(batch.reports)
            self.write.batch = Batch(sender, sequence, [reports_part(batch)])
            return

        # Each with its place: an event comes before the report whose index it bears.
        placed: list[tuple[int, bool, v1.Report | RadioEvent]] = []
        for index, report in enumerate(batch.reports):
            if fault := findings.faults.get(index):
                self._reject(report, fault.within(f"batch.reports[{index}]"), sequence, index)
                if alert := self._alert_in(report):
                    placed.append((index, True, alert))
            else:
                placed.append((index, True, report))
        for index, change in enumerate(batch.emergency_changes):
            try:
                placed.append((change.after_reports, False, self._emergency_event(change)))
            except FieldError as error:
                within = error.within(f"batch.emergency_changes[{index}]")
                self._reject(change.radio, within, sequence, len(batch.reports) + index)
        placed.sort(key=lambda each: each[:2])
        items = [item for _, _, item in placed]
        self._end_strays(items)
        self.write.batch = Batch(sender, sequence, _parts(items))

    def take_unnumbered(self, batch: v1.ReportBatch) -> list[str]:
        """For reports whose sender waits for the answer. Returns what was dropped.

        Raises FieldError if none can be used. Otherwise the batch keeps those that are stored.
        """
        findings = self.screen.batch(batch)
        errors = [error for each in findings.dropped.values() for error in each]
        items: list[v1.Report | RadioEvent] = []
        for index, report in enumerate(batch.reports):
            if index not in findings.faults:
                items.append(report)
            elif alert := self._alert_in(report):
                items.append(alert)
        if not items:
            raise next(iter(findings.faults.values()))
        self._end_strays(items)
        self.write.parts = _parts([*items, *self._events])
        for index in sorted(findings.faults, reverse=True):
            if batch.reports[index].locations:  # else the sender knows why already
                errors.append(findings.faults[index])
            del batch.reports[index]
        return [f"{error.message}: it was dropped" for error in errors]

    def _end_strays(self, items: Iterable[v1.Report | RadioEvent]) -> None:
        state = self._runtime.state
        raised_under = state.radios.raised_under
        for item in items if raised_under else ():
            if (item.reporting_id or item.user) in raised_under:
                self._events += ends_after_handover(state, item)

    def _alert_in(self, report: v1.Report) -> RadioEvent | None:
        """An emergency report whose position is unusable is still an alert."""
        if not report.emergency:
            return None
        radio = v1.RadioId(user=report.reporting_id or report.user, ue_label=report.ue_label)
        change = v1.EmergencyChange(radio=radio, emergency=True, trigger=report.trigger)
        if report.locations:  # its end will be dated by the same clock
            change.change_time.CopyFrom(newest_location(report).measure_time)
        try:
            return self._emergency_event(change)
        except FieldError:
            return None  # nor is it known whose it is

    def _emergency_event(self, change: v1.EmergencyChange) -> RadioEvent:
        label = change.radio.ue_label
        check_text(label, "radio.ue_label")
        user = self.screen.user_of(change.radio.user, "radio.user")
        name = self.screen.own(change.radio.user, "radio.user")
        further_id = "" if name == user else name
        if not change.emergency:
            return RadioEvent("ended", user, label, reporting_id=further_id)
        trigger = change.trigger if change.trigger in _CALLS else v1.TRIGGER_EVENT_EMERGENCY_ALERT
        time = self.screen.alert_time(change)
        return RadioEvent("raised", user, label, time, trigger, reporting_id=further_id)

    def _location_answer(self, answer: v1.LocationAnswer) -> None:
        radio = self._radio(answer.radio)
        self.answers.append(answer)
        result = answer.result
        answer.result = v1.RESULT_UNREACHABLE  # if it proves unusable
        if result not in _ANSWERS:
            raise FieldError("result", "must be RESULT_OK, RESULT_NO_FIX or RESULT_REFUSED")
        if result == v1.RESULT_OK:
            try:
                dropped = self.screen.answer(radio, answer.report)
            except FieldError:
                answer.report.user, answer.report.ue_label = radio
                self._events += filter(None, [self._alert_in(answer.report)])
                raise
            for error in dropped:
                self._warn(answer.radio, error.within("location_answers").message)
            answer.report.trigger = answer.report.trigger or v1.TRIGGER_EVENT_ON_DEMAND
        answer.result = result

    def _history_answer(self, answer: v1.HistoryAnswer) -> None:
        radio = self._radio(answer.radio)
        for summary in answer.status.triggers:
            check_timestamp(summary.start_time, "status.triggers.start_time")
            check_timestamp(summary.end_time, "status.triggers.end_time")
            if summary.report_count >> 32:
                raise FieldError("status.triggers.report_count", "must be below 2^32")
        check_count(answer.status.triggers, "status.triggers")
        uploads = []
        for index, stored in enumerate(answer.reports):
            report = stored.report
            report.off_network = True
            where = f"history_answers.reports[{index}]"
            try:
                if stored.number > _LARGEST_NUMBER:
                    raise FieldError("number", "must be below 2^63")
                for dropped in self.screen.answer(radio, report):
                    self._warn(answer.radio, dropped.within(where).message)
            except FieldError as error:
                self._reject(answer.radio, error.within(where))
                continue
            measured = divmod(report_time(report), 10**9)
            data = report.SerializeToString()
            uploads.append(Upload(*radio, stored.number, *measured, report.trigger, data))
        self.write.uploads = [*self.write.uploads, *uploads]
        self._note_newest(radio, uploads)
        answer.ClearField("reports")  # whoever asked reads them from the store
        self.answers.append(answer)

    def _note_newest(self, radio: Radio, uploads: list[Upload]) -> None:
        """10.9.3.9.2.1 step 4: an upload updates the radio's position."""
        newest = max(uploads, key=lambda each: (each.seconds, each.nanos), default=None)
        known = self._runtime.state.radios.latest_of(*radio)
        if newest and not (known and known.time >= newest.seconds * 10**9 + newest.nanos):
            self._events.append(RadioEvent("uploaded", *radio, report=newest.data.hex()))


def _notice(radio: _NamesRadio, text: str, sequence: int, index: int) -> v1.Rejection:
    named = v1.RadioId(user=radio.user[:300], ue_label=radio.ue_label[:300])
    return v1.Rejection(radio=named, sequence=sequence, index=index, description=text)


def _parts(items: list[v1.Report | RadioEvent]) -> list[Part]:
    """One part for each run of reports, and of events."""
    parts = []
    for _, run in groupby(items, type):
        some = list(run)
        if events := [each for each in some if isinstance(each, RadioEvent)]:
            parts.append(radio_events_part(events))
        else:
            reports = [each for each in some if isinstance(each, v1.Report)]
            parts.append(reports_part(v1.ReportBatch(reports=reports)))
    return parts
