"""Checking what radios send, and turning it into one write. A bad part costs only itself."""

import time
from collections.abc import Sequence
from typing import Any

from mcgw import v1
from mcgw.lms.radios.registry import Answer, Radio
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.directory import Draft
from mcgw.lms.storage.entries import Change, Upload, Write, reports_part
from mcgw.model.batches import inspect_reports
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical_field
from mcgw.model.locations import (
    MAX_SERVICE_IDS,
    check_count,
    check_report,
    check_text,
    report_time,
)
from mcgw.model.reporting import PARAMETER_FIELDS
from mcgw.model.times import check_timestamp, timestamp
from mcgw.pki.peers import Peer

#: The store's integers are signed.
_LARGEST_NUMBER = 2**63 - 1
_ANSWERS = (v1.RESULT_OK, v1.RESULT_NO_FIX, v1.RESULT_REFUSED)
_MOST_RADIOS = 64


def check_service_ids(service_ids: Sequence[v1.ServiceId], own: Any) -> None:
    """`own(text, field)` returns the canonical ID, or raises FieldError."""
    check_count(service_ids, "service_ids", MAX_SERVICE_IDS)
    for index, each in enumerate(service_ids):
        each.id = own(each.id, f"service_ids[{index}].id")
        if each.service not in v1.Service.values():
            raise FieldError(f"service_ids[{index}].service", "is unknown")


class Ingest:
    """For one message."""

    def __init__(self, runtime: LmsRuntime, peer: Peer, session: str = "") -> None:
        self.write = Write()
        self.rejections: list[v1.Rejection] = []
        #: To configure, and to pass on, once the write is stored.
        self.registered: list[Radio] = []
        self.answers: list[Answer] = []
        self.draft = Draft(runtime.directory)
        self._runtime = runtime
        self._directory = runtime.directory
        self._peer = peer
        self._session = session
        self._now = time.time()

    def take(self, request: v1.AttachRequest, sender: str) -> None:
        request.DiscardUnknownFields()
        self._each(request.registrations, "registrations", self._register)
        if request.HasField("batch"):
            self._batch(request.batch, sender)
        self._each(request.location_answers, "location_answers", self._location_answer)
        self._each(request.history_answers, "history_answers", self._history_answer)
        self._each(request.departures, "departures", self._depart)
        if request.location_answers:
            located = [each for each in self.answers if isinstance(each, v1.LocationAnswer)]
            reports = [each.report for each in located if each.result == v1.RESULT_OK]
            self.write.parts = [reports_part(v1.ReportBatch(reports=reports))]

    def screen(self, batch: v1.ReportBatch) -> dict[int, FieldError]:
        """Make the reports fit to store. Returns what is wrong, by index."""
        found = inspect_reports(batch)
        reports = batch.reports
        directory = self._directory
        faults = found.faults
        users = directory.users
        # A server's known users need no closer look, and they are nearly all there are.
        names = set(found.users)
        if self._peer.role == "server":
            names = {name for name in names if name not in users}
        for index, name in enumerate(found.users) if names else ():
            if name in names and index not in faults:
                try:
                    user = reports[index].user = self.draft.main(self._own(name, "user"))
                except FieldError as error:
                    faults[index] = error.with_traceback(None)
                else:
                    self.write.changes += directory.enrolment(user)
        limit = int(self._now + self._runtime.config.radios.max_clock_skew)
        for report in reports:
            for location in report.locations:
                if location.measure_time.seconds >= limit:
                    self._bound_time(location)
        if "groups" in found.report_fields:
            for report in reports:
                report.ClearField("groups")
        return faults

    def _own(self, text: str, field: str) -> str:
        name = canonical_field(text, field)
        if not self._directory.is_local(name):
            raise FieldError(field, "is not in a domain of this system")
        if self._peer.role == "client" and name not in self._peer.users:
            raise FieldError(field, "is not a user of this certificate")
        return name

    def _radio(self, radio: v1.RadioId) -> Radio:
        check_text(radio.ue_label, "radio.ue_label")
        radio.user = self._own(radio.user, "radio.user")
        return radio.user, radio.ue_label

    def _bound_time(self, location: v1.Location) -> None:
        """A time in the future would freeze the radio's latest position until then."""
        measured = location.measure_time
        if measured.seconds + measured.nanos / 1e9 > (
            self._now + self._runtime.config.radios.max_clock_skew
        ):
            measured.CopyFrom(timestamp(self._now))
            location.time_estimated = True

    def _reject(self, radio: Any, error: FieldError, sequence: int = 0, index: int = 0) -> None:
        named = v1.RadioId(user=radio.user[:300], ue_label=radio.ue_label[:300])
        self.rejections.append(
            v1.Rejection(radio=named, sequence=sequence, index=index, description=error.message)
        )
        self._runtime.counts["rejected"] += 1

    def _each(self, items: Sequence[Any], field: str, take: Any) -> None:
        for index, item in enumerate(items):
            try:
                take(item)
            except FieldError as error:
                self._reject(getattr(item, "radio", item), error.within(f"{field}[{index}]"))

    def _register(self, registration: v1.Registration) -> None:
        user, label = radio = self._radio(registration.radio)
        check_service_ids(registration.service_ids, self._own)
        if self.draft.main(user) != user:
            raise FieldError("radio.user", "is a further ID of another user: give the main one")
        known = self._runtime.records.of("radio", user)
        if label not in known and len(known) >= _MOST_RADIOS:
            lives = self._runtime.sessions.lives
            gone = [each for each in known if not lives(known[each].value["session"])]
            if not gone:
                raise FieldError("radio.ue_label", f"the user has {_MOST_RADIOS} radios already")
            self.write.changes.append(Change("radio", user, gone[0]))
        value: dict[str, Any] = {"session": self._session, "time": int(self._now)}
        if unsupported := PARAMETER_FIELDS.keys() & registration.unsupported_parameters:
            value["unsupported"] = sorted(unsupported)
        self.write.changes += self.draft.enrolment(user, registration.service_ids)
        self.write.changes.append(Change("radio", user, label, value))
        self.registered.append(radio)

    def _depart(self, named: v1.RadioId) -> None:
        radio = self._radio(named)
        value = self._runtime.records.value("radio", *radio)
        # If it has registered on another stream since, that stands.
        if radio in self.registered or (value and value["session"] == self._session):
            gone = {"session": "", "time": int(self._now)}
            self.write.changes.append(Change("radio", *radio, gone))

    def _batch(self, batch: v1.ReportBatch, sender: str) -> None:
        sequence = batch.sequence
        if not 1 <= sequence <= _LARGEST_NUMBER:
            raise FieldError("batch.sequence", "must be from 1 up to but not 2^63")
        if faults := self.screen(batch):
            for index, error in sorted(faults.items()):
                within = error.within(f"batch.reports[{index}]")
                self._reject(batch.reports[index], within, sequence, index)
            batch = v1.ReportBatch(
                reports=[r for i, r in enumerate(batch.reports) if i not in faults]
            )
        self.write.batch = (sender, sequence, reports_part(batch))

    def _report_of(self, radio: Radio, report: v1.Report) -> None:
        """A report within an answer is that radio's own."""
        report.user = report.user or radio[0]
        try:
            check_report(report)
        except FieldError as error:
            raise error.within("report") from None
        if self.draft.main(report.user) != radio[0]:
            raise FieldError("report.user", "is not the user of the radio that answers")
        report.user, report.ue_label = radio
        report.ClearField("groups")
        for location in report.locations:
            self._bound_time(location)

    def _location_answer(self, answer: v1.LocationAnswer) -> None:
        radio = self._radio(answer.radio)
        self.answers.append(answer)
        result, answer.result = answer.result, v1.RESULT_UNREACHABLE  # if it proves unusable
        if result not in _ANSWERS:
            raise FieldError("result", "must be RESULT_OK, RESULT_NO_FIX or RESULT_REFUSED")
        if result == v1.RESULT_OK:
            self._report_of(radio, answer.report)
            answer.report.trigger = answer.report.trigger or v1.TRIGGER_EVENT_ON_DEMAND
        answer.result = result

    def _history_answer(self, answer: v1.HistoryAnswer) -> None:
        radio = self._radio(answer.radio)
        uploads = []
        for summary in answer.status.triggers:
            check_timestamp(summary.start_time, "status.triggers.start_time")
            check_timestamp(summary.end_time, "status.triggers.end_time")
            if summary.report_count >> 32:
                raise FieldError("status.triggers.report_count", "must be below 2^32")
        check_count(answer.status.triggers, "status.triggers")
        for index, stored in enumerate(answer.reports):
            report = stored.report
            try:
                if stored.number > _LARGEST_NUMBER:
                    raise FieldError("number", "must be below 2^63")
                self._report_of(radio, report)
            except FieldError as error:
                self._reject(answer.radio, error.within(f"history_answers.reports[{index}]"))
                continue
            report.off_network = True
            measured = divmod(report_time(report), 10**9)
            data = report.SerializeToString()
            uploads.append(Upload(*radio, stored.number, *measured, report.trigger, data))
        self.write.uploads = [*self.write.uploads, *uploads]
        answer.ClearField("reports")  # whoever asked reads them from the store
        self.answers.append(answer)
