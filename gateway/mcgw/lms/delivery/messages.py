"""Writing reports, radio states and gaps into a message, under each ID that was asked for."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mcgw import v1
from mcgw.lms.delivery.targets import HIDDEN, News, TargetSet, View
from mcgw.lms.state.status import RadioStatus, Transition
from mcgw.lms.storage.entries import Fix
from mcgw.model.locations import MAX_LIST, keep_locations
from mcgw.model.rules import Windows, within
from mcgw.model.times import seconds, timestamp

if TYPE_CHECKING:
    from google.protobuf.internal.containers import RepeatedCompositeFieldContainer


class MessageWriter:
    """For one message. It is a SubscribeResponse, whose fields the other responses share."""

    def __init__(self, targets: TargetSet, now: float) -> None:
        self.message = v1.SubscribeResponse()
        #: About how many bytes it has.
        self.size = 0
        #: The users of whom it holds more than outcomes, as far as `add_report` is told.
        self.users: set[str] = set()
        #: The radios whose state it holds, as user and UE label.
        self.radios: set[tuple[str, str]] = set()
        self._targets = targets
        self._state = targets.access.state
        self._now = now
        self._states: dict[tuple[str, str], v1.RadioState] = {}

    def finish(self) -> v1.SubscribeResponse:
        if self._states:
            self.message.radios.extend(self._states.values())
        return self.message

    def add_news(self, news: Iterable[News]) -> None:
        for each in news:
            if isinstance(each, v1.Outcome):
                self.message.outcomes.append(each)
            else:
                self.message.gateway_context.people.append(each)
            self.size += each.ByteSize() + 3

    def add_report(self, fix: Fix) -> None:
        self._add_to(self.message.reports, fix)

    def add_last_known(self, fix: Fix, *, as_context: bool = False) -> None:
        message = self.message
        reports = message.gateway_context.positions if as_context else message.reports
        self._add_to(reports, fix, stored=True)

    def add_gap(self, user: str, reason: v1.GapReason.ValueType, count: int | None = None) -> None:
        if user not in self._targets.shown:
            return
        self.users.add(user)
        ways = self._targets.ways[user]
        open_ways = [
            way for way, told in ways.items() if told not in (HIDDEN, v1.RESULT_RESTRICTED)
        ]
        for name, via in dict(reversed(open_ways)).items():  # the first way under each name
            gap = self.message.gaps.add(user=name, reason=reason, skipped_reports=count)
            if via:
                gap.via_kind, gap.via = via
            self.size += gap.ByteSize()

    def add_transition(self, transition: Transition) -> None:
        """The new state, and the report of a start or an end that has none of its own."""
        self._add_state(transition)
        if transition.report:
            position = transition.located_at
            user = transition.user
            self.add_report(Fix(position, user, transition.label, 0, False, transition.report))

    def add_states(self, user: str, horizon: int, changed_after: int | None = None) -> bool:
        """Each of the user's radios that is in an emergency or not connected at `horizon`.

        With `changed_after`, also those that became normal after that position. Returns whether
        each went with the position that it is judged on, which a later report may have replaced.
        """
        complete = True
        for label, status in self._state.radios.statuses_of(user).items():
            state = status.at(horizon)
            if state is None:
                continue
            changed = changed_after is not None and state.position > changed_after
            if state.is_normal and not changed:
                continue
            end = status.last_end
            missed = end and changed and (changed_after or 0) < end.position <= horizon
            if end and missed and end.change_time == state.change_time:
                self._add_state(end._replace(position=state.position, lost=state.lost))
                continue
            location, located_at = self._state.radios.judged_by(user, label)
            if located_at > horizon:
                location = b""
                complete = False
            self._add_state(state._replace(ended=False, location=location, located_at=located_at))
        return complete

    def _add_to(
        self,
        reports: "RepeatedCompositeFieldContainer[v1.Report]",
        fix: Fix,
        *,
        stored: bool = False,
    ) -> None:
        views = self._targets.shown.get(fix.user)
        if views is None:
            return
        self.users.add(fix.user)
        for view in views or (None,):
            if view and fix.position <= view.past_until:
                continue
            report = reports.add()
            self.size += report.MergeFromString(fix.data)
            if stored and report.functional_aliases:
                self._drop_lost_aliases(report)
            if view is None:
                continue
            if view.blackouts and not keep_outside(report, view.blackouts):
                del reports[-1]
                continue
            report.user = view.name
            if view.aliases:
                aliases = dict.fromkeys([*view.aliases, *report.functional_aliases])
                report.functional_aliases[:] = list(aliases)[:MAX_LIST]
            report.groups.extend(view.groups[:MAX_LIST])
            self.size += report.ByteSize() - len(fix.data)

    def _drop_lost_aliases(self, report: v1.Report) -> None:
        contradicts = self._state.directory.contradicts
        kept = [each for each in report.functional_aliases if not contradicts(report.user, each)]
        report.functional_aliases[:] = kept

    def _add_state(self, state: Transition) -> None:
        user = state.user
        views = self._targets.shown.get(user)
        if views is None:
            return
        status = self._state.radios.statuses_of(user).get(state.label) or RadioStatus()
        following = status.after(state.position)
        until = following.time if following else self._now
        for view in views or (View(user, [], []),):
            if any(start <= state.time and until < end for start, end in view.blackouts):
                continue
            made = self._radio_state(state, view, until)
            self._states[view.name, state.label] = made
            self.size += made.ByteSize()
            self.users.add(user)
            self.radios.add((user, state.label))

    def _radio_state(self, state: Transition, view: View, until: float) -> v1.RadioState:
        made = v1.RadioState(
            user=view.name,
            ue_label=state.label,
            emergency=state.emergency,
            functional_aliases=view.aliases[:MAX_LIST],
            groups=view.groups[:MAX_LIST],
        )
        if state.lost or state.label in self._state.records.of("radio", state.user):
            made.connected = not state.lost
        if state.change_time and not within(view.blackouts, state.change_time):
            made.change_time.CopyFrom(timestamp(state.change_time))
            made.emergency_ended = state.ended
        if self._targets.for_gateway:
            made.confirm_time.CopyFrom(timestamp(until))
            if state.location and state.located_at > view.past_until:
                made.last_location.MergeFromString(state.location)
                if within(view.blackouts, seconds(made.last_location.measure_time)):
                    made.ClearField("last_location")
        return made


def keep_outside(report: v1.Report, blackouts: Windows) -> bool:
    """Drop the locations that were measured in a blackout. Returns whether any is left."""
    return keep_locations(report, lambda e: not within(blackouts, seconds(e.measure_time)))
