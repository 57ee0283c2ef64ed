"""Making one sender's reports fit to store. A bad value costs itself, and a bad report itself."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from mcgw import v1
from mcgw.lms.state.draft import Draft
from mcgw.lms.state.state import LmsState
from mcgw.lms.storage.entries import Fix
from mcgw.model.batches import inspect_and_repair
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical_field
from mcgw.model.locations import (
    MAX_SERVICE_IDS,
    check_count,
    check_report,
    newest_location,
    repair_report,
    report_time,
)
from mcgw.model.times import nanoseconds, seconds, timestamp
from mcgw.pki.peers import Peer

#: A day, in nanoseconds. It keeps an absurd clock from yielding an invalid time.
_LONGEST_LAG = 86_400 * 10**9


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
        #: Whether each service ID's radio is in an emergency, where this batch has changed that.
        self._raised: dict[tuple[str, str], bool] = {}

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
        for report in reports if "reporting_id" in found.report_fields else ():
            report.ClearField("reporting_id")
        self._name_users(reports, found.users, findings)

        limit = int(self._latest_time)
        for report in reports:
            for location in report.locations:
                if location.measure_time.seconds >= limit:
                    self._bound_times(report)
                    break
        late = self._state.radios.late.by_user
        correct_all = not found.report_fields.isdisjoint(_CORRECTED)
        changes = _by_place(batch.emergency_changes) if correct_all else {}
        for index, report in enumerate(reports) if correct_all or late else ():
            for change in changes.get(index, ()):
                self._raised[change.radio.user, change.radio.ue_label] = change.emergency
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
        report.ClearField("reporting_id")
        self._bound_times(report)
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
                    user = reports[index].user = self.user_of(name, "user")
                    if user != name:
                        reports[index].reporting_id = name
                except FieldError as error:
                    findings.faults[index] = error.with_traceback(None)

    def _bound_times(self, report: v1.Report) -> None:
        """A time in the future would freeze the radio's latest position until then."""
        ahead = self._state.radios.late.ahead
        radio = (report.user, report.ue_label)
        for location in report.locations:
            if seconds(location.measure_time) <= self._latest_time:
                continue
            claimed = nanoseconds(location.measure_time)
            given = nanoseconds(timestamp(self._now))
            alarm_claimed, alarm_given = ahead.get(radio, (0, 0))
            if claimed <= alarm_claimed and not report.emergency:  # it must not end the emergency
                given = alarm_given - max(min(alarm_claimed - claimed, _LONGEST_LAG), 1000)
            elif report.emergency:
                ahead[radio] = (claimed, given)
            else:
                ahead.pop(radio, None)
            location.measure_time.FromNanoseconds(given)
            location.time_estimated = True

    def _correct(self, report: v1.Report) -> list[FieldError]:
        """Put what the LMS knows in place of what a radio cannot."""
        report.ClearField("groups")
        name = report.reporting_id or report.user
        if report.emergency_unstated:
            report.emergency_unstated = not report.emergency
            stored = self._state.radios.has_raised(name, report.user, report.ue_label)
            report.emergency |= self._raised.get((name, report.ue_label), stored)
        elif report.emergency:
            self._raised[name, report.ue_label] = True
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
        # If this is a backlog after all, a new date would make it end the emergency.
        if not report.emergency and radios.in_emergency(*radio) and not _is_estimated(known):
            return
        if radios.late.has_stepped_back(*radio, measured / 1e9, self._now):
            step = max(round(self._now * 1e9), known.time) - measured
            for location in report.locations:
                location.measure_time.FromNanoseconds(nanoseconds(location.measure_time) + step)
                location.time_estimated = True


def _is_estimated(fix: Fix) -> bool:
    return newest_location(v1.Report.FromString(fix.data)).time_estimated


def _by_place(changes: Iterable[v1.EmergencyChange]) -> dict[int, list[v1.EmergencyChange]]:
    placed: dict[int, list[v1.EmergencyChange]] = {}
    for change in changes:
        placed.setdefault(change.after_reports, []).append(change)
    return placed


#: The fields of a report that `_correct` may have to change.
_CORRECTED = frozenset({"groups", "functional_aliases", "emergency_unstated"})
