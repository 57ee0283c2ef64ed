"""Making one sender's reports fit to store. A bad value costs itself, and a bad report itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mcgw import v1
from mcgw.lms.state.draft import Draft
from mcgw.lms.state.state import LmsState
from mcgw.model.batches import inspect_and_repair
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical_field
from mcgw.model.locations import (
    MAX_SERVICE_IDS,
    check_count,
    check_report,
    repair_report,
    report_time,
)
from mcgw.model.times import nanoseconds, seconds, timestamp
from mcgw.pki.peers import Peer


def check_service_ids(service_ids: Sequence[v1.ServiceId], own: Callable[[str, str], str]) -> None:
    """`own(text, field)` returns the canonical ID, or raises FieldError."""
    check_count(service_ids, "service_ids", MAX_SERVICE_IDS)
    for index, each in enumerate(service_ids):
        each.id = own(each.id, f"service_ids[{index}].id")
        if each.service not in v1.Service.values():
            raise FieldError(f"service_ids[{index}].service", "is unknown")


@dataclass(slots=True)
class Findings:
    """By the index of a report."""

    #: Why it cannot be stored.
    faults: dict[int, FieldError]
    #: What was taken out of one that can.
    dropped: dict[int, list[FieldError]] = field(default_factory=dict)


class Screen:
    def __init__(self, state: LmsState, peer: Peer, now: float, max_clock_skew: float) -> None:
        self.draft = Draft(state, now)
        self._state = state
        self._peer = peer
        self._now = now
        self._latest_time = now + max_clock_skew

    def own(self, text: str, field: str) -> str:
        """The canonical form of an ID that the sender may speak for."""
        name = canonical_field(text, field)
        if not self._state.directory.is_local(name):
            raise FieldError(field, "is not in a domain of this system")
        if self._peer.role == "client" and name not in self._peer.users:
            raise FieldError(field, "is not a user of this certificate")
        return name

    def user_of(self, text: str, field: str) -> str:
        """The main ID of the user whose radio speaks, who exists from now on."""
        user = self.draft.main(self.own(text, field))
        self.draft.add_user(user, with_radio=True)
        return user

    def batch(self, batch: v1.ReportBatch) -> Findings:
        """In place. This runs for every report, so it looks only at what some report has."""
        found = inspect_and_repair(batch)
        reports = batch.reports[:]
        findings = Findings(found.faults, dict(found.repairs))
        self._name_users(reports, found.users, findings)

        limit = int(self._latest_time)
        for report in reports:
            for location in report.locations:
                if location.measure_time.seconds >= limit:
                    self._bound_time(location)
        late = self._state.radios.late.by_user
        correct_all = not found.report_fields.isdisjoint(_CORRECTED)
        for index, report in enumerate(reports) if correct_all or late else ():
            wanted = (correct_all or report.user in late) and index not in findings.faults
            if wanted and (dropped := self._correct(report)):
                findings.dropped.setdefault(index, []).extend(dropped)
        return findings

    def answer(self, radio: tuple[str, str], report: v1.Report) -> list[FieldError]:
        """A report within an answer is that radio's own. Returns what was dropped from it."""
        report.user = report.user or radio[0]
        dropped = []
        try:
            try:
                check_report(report)
            except FieldError:
                dropped = repair_report(report)
                check_report(report)
        except FieldError as error:
            raise error.within("report") from None
        if self.draft.main(report.user) != radio[0]:
            raise FieldError("report.user", "is not the user of the radio that answers")
        report.user, report.ue_label = radio
        for location in report.locations:
            self._bound_time(location)
        return [error.within("report") for error in dropped + self._correct(report)]

    def alert_time(self, change: v1.EmergencyChange) -> int:
        """In nanoseconds. A bad one must not cost the alert, so the time of receipt stands in."""
        if change.HasField("change_time") and 0 < seconds(change.change_time) <= self._latest_time:
            return nanoseconds(change.change_time)
        return round(self._now * 1e9)

    def _name_users(
        self, reports: list[v1.Report], names: Sequence[str], findings: Findings
    ) -> None:
        unchecked = set(names)
        if self._peer.role == "server" and not self.draft.moves_ids:
            # A server's known users need no closer look, and they are nearly all there are.
            users = self._state.directory.users
            unchecked = {name for name in unchecked if name not in users}
        for index, name in enumerate(names) if unchecked else ():
            if name in unchecked and index not in findings.faults:
                try:
                    reports[index].user = self.user_of(name, "user")
                except FieldError as error:
                    findings.faults[index] = error.with_traceback(None)

    def _bound_time(self, location: v1.Location) -> None:
        """A time in the future would freeze the radio's latest position until then."""
        if seconds(location.measure_time) > self._latest_time:
            location.measure_time.CopyFrom(timestamp(self._now))
            location.time_estimated = True

    def _correct(self, report: v1.Report) -> list[FieldError]:
        """Put what the LMS knows in place of what a radio cannot."""
        report.ClearField("groups")
        if report.emergency_unstated:
            report.emergency_unstated = not report.emergency
            report.emergency |= self._state.radios.in_emergency(report.user, report.ue_label)
        if report.user in self._state.radios.late.by_user:
            self._follow_clock(report)
        claimed = report.functional_aliases[:]
        held = [alias for alias in claimed if self._may_hold(report.user, alias)]
        if held == claimed:
            return []
        report.functional_aliases[:] = held
        return [FieldError("functional_aliases", "names an alias that the user does not hold")]

    def _may_hold(self, user: str, alias: str) -> bool:
        """An MC service server is believed about an alias of which the directory knows nothing."""
        directory = self._state.directory
        if self._peer.role == "server":
            return not directory.contradicts(user, alias)
        return directory.holds(user, alias)

    def _follow_clock(self, report: v1.Report) -> None:
        radios = self._state.radios
        radio = (report.user, report.ue_label)
        known = radios.latest_of(*radio)
        measured = report_time(report)
        if known is None or measured >= known.time or report.off_network or report.last_known:
            return
        if radios.late.has_stepped_back(*radio, measured / 1e9, self._now):
            step = max(round(self._now * 1e9), known.time) - measured
            for location in report.locations:
                location.measure_time.FromNanoseconds(nanoseconds(location.measure_time) + step)
                location.time_estimated = True


#: The fields of a report that `_correct` may have to change.
_CORRECTED = frozenset({"groups", "functional_aliases", "emergency_unstated"})
