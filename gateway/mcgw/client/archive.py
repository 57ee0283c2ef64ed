"""The reports that radios stored while they could not report, and their upload (10.9.3.9)."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcgw import v1
from mcgw.client.outbox import Receipt, over_share
from mcgw.client.state import State
from mcgw.model.history import add_to_status
from mcgw.model.locations import report_time
from mcgw.model.times import nanoseconds, seconds

# An upload leaves gaps, so that live reports never queue behind it (10.9.3.9.2.1 note 2).
_CHUNK = 200
_CHUNK_SECONDS = 0.02
_UPLOADS_A_MESSAGE = 5


class _Stored(NamedTuple):
    time: int
    number: int
    trigger: v1.TriggerEvent.ValueType
    data: bytes


@dataclass
class _Upload:
    query: v1.HistoryQuery
    #: Oldest first; sent from the end (note 3).
    left: list[_Stored]
    due: float = -math.inf


def radio_key(user: str, ue_label: str) -> str:
    return f"{user} {ue_label}"


class Archive:
    def __init__(
        self, state: State, capacity: int, tell: Callable[[Receipt], None], first_number: int
    ) -> None:
        """`first_number` rises from run to run, so no number is used twice.

        That holds even if the state file was put back from a copy.
        """
        self.count = 0
        self._state = state
        self._capacity = capacity
        self._tell = tell
        self._first_number = first_number
        self._numbers = {str(radio): int(text) for radio, text in state.read("numbers").items()}
        self._stored: dict[str, list[_Stored]] = {}
        self._uploads: dict[tuple[str, str], _Upload] = {}
        #: By radio, the first number that it gave in this run since it was last asked to upload.
        self._never_sent_from: dict[str, int] = {}
        for key, data in state.read("stored").items():
            radio, _, number = str(key).rpartition("\n")
            self._insert(radio, int(number), v1.Report.FromString(data), data)
        # A version 1 file has no marks. A radio that holds nothing has then nothing to announce.
        self._announced = {k: n for k, n in self._numbers.items() if k not in self._stored}
        self._announced |= {str(k): int(text) for k, text in state.read("announced").items()}

    @property
    def due(self) -> float:
        """When `next_answers` next has something."""
        return min((upload.due for upload in self._uploads.values()), default=math.inf)

    def store(self, report: v1.Report) -> None:
        radio = radio_key(report.user, report.ue_label)
        self._keep(radio, report)
        if self.count > self._capacity:
            radio = over_share(self._stored, radio, self._capacity)
            oldest = self._stored[radio].pop(0)
            self._forget(radio, [oldest])
            reason = "the off-network store is full"
            self._tell(Receipt("dropped", [v1.Report.FromString(oldest.data)], reason))

    def unannounced(self, radio: str) -> int:
        """A mark for `announce`, or 0 if the radio has stored nothing since the last one."""
        mark = self._numbers.get(radio, 0)
        if mark > self._announced.get(radio, 0):
            return mark
        return 0

    def announce(self, radio: str, mark: int) -> None:
        """The LMS has answered a registration that told of the reports before this mark."""
        self._announced[radio] = mark
        self._state.put("announced", radio, b"%d" % mark)

    def ask(self, query: v1.HistoryQuery) -> v1.HistoryAnswer | None:
        """The answer, unless it is an upload that `next_answers` will give."""
        radio = radio_key(query.radio.user, query.radio.ue_label)
        self._discard_held(radio, query.held)
        answer = v1.HistoryAnswer(query_id=query.query_id, radio=query.radio, last=True)
        if query.action == v1.HISTORY_ACTION_UPLOAD:
            self._uploads[radio, query.query_id] = _Upload(query, self._select(radio, query.filter))
            self._never_sent_from.pop(radio, None)
            return None
        if query.action == v1.HISTORY_ACTION_CANCEL:
            self._uploads.pop((radio, query.query_id), None)
        elif query.action == v1.HISTORY_ACTION_STATUS:
            answer.status.SetInParent()
            by_trigger = sorted(self._select(radio, query.filter), key=lambda each: each.trigger)
            for trigger, group in itertools.groupby(by_trigger, lambda each: each.trigger):
                times = [each.time for each in group]
                add_to_status(answer.status, trigger, len(times), times[0], times[-1])
        return answer

    def next_answers(self, now: float) -> list[v1.HistoryAnswer]:
        ready = [key for key, upload in self._uploads.items() if upload.due <= now]
        answers = []
        for key in ready[:_UPLOADS_A_MESSAGE]:
            upload = self._uploads.pop(key)
            query = upload.query
            pace = seconds(query.pace)
            answer = v1.HistoryAnswer(query_id=query.query_id, radio=query.radio)
            for _ in range(min(len(upload.left), 1 if pace > 0 else _CHUNK)):
                stored = upload.left.pop()
                answer.reports.add(number=stored.number).report.MergeFromString(stored.data)
            answer.last = not upload.left
            if upload.left:
                upload.due = now + (pace if pace > 0 else _CHUNK_SECONDS)
                self._uploads[key] = upload
            answers.append(answer)
        return answers

    def stop_uploads(self, radio: str | None = None) -> None:
        """One radio's, or all."""
        self._uploads = {k: v for k, v in self._uploads.items() if radio and k[0] != radio}

    def abandon(self) -> None:
        """Say what will never be uploaded."""
        if left := [v1.Report.FromString(e.data) for own in self._stored.values() for e in own]:
            self._tell(Receipt("dropped", left, "closed before the LMS confirmed holding them"))

    def _keep(self, radio: str, report: v1.Report) -> None:
        data = report.SerializeToString()
        number = max(self._numbers.get(radio, 0), self._first_number)
        self._numbers[radio] = number + 1
        self._never_sent_from.setdefault(radio, number)
        self._state.put("numbers", radio, b"%d" % (number + 1))
        self._state.put("stored", f"{radio}\n{number}", data)
        self._insert(radio, number, report, data)

    def _insert(self, radio: str, number: int, report: v1.Report, data: bytes) -> None:
        stored = _Stored(report_time(report), number, report.trigger, data)
        bisect.insort(self._stored.setdefault(radio, []), stored)
        self.count += 1

    def _forget(self, radio: str, removed: Sequence[_Stored]) -> None:
        for stored in removed:
            self._state.delete("stored", f"{radio}\n{stored.number}")
        self.count -= len(removed)
        if not self._stored[radio]:
            del self._stored[radio]

    def _discard_held(self, radio: str, held: Sequence[v1.NumberRange]) -> None:
        if not held or radio not in self._stored:
            return
        numbers = sorted(each.number for each in self._stored[radio])
        covered: set[int] = set()
        for run in held:
            first = bisect.bisect_left(numbers, run.first)
            covered.update(numbers[first : bisect.bisect(numbers, run.last)])
        removed = [each for each in self._stored[radio] if each.number in covered]
        self._stored[radio] = [each for each in self._stored[radio] if each.number not in covered]
        self._forget(radio, removed)
        never_sent_from = self._never_sent_from.get(radio, math.inf)
        if safe := [each for each in removed if each.number < never_sent_from]:
            self._tell(Receipt("acknowledged", [v1.Report.FromString(e.data) for e in safe]))
        # The LMS cannot hold what was never sent. It holds an earlier run's reports under these
        # numbers, as when the clock starts from the same time at each boot.
        if clashing := [each for each in removed if each.number >= never_sent_from]:
            self._renumber(radio, clashing, max(run.last for run in held) + 1)

    def _renumber(self, radio: str, removed: Sequence[_Stored], lowest: int) -> None:
        announced = not self.unannounced(radio)
        self._numbers[radio] = max(self._numbers[radio], lowest)
        for stored in removed:
            self._keep(radio, v1.Report.FromString(stored.data))
        if announced:
            self.announce(radio, self._numbers[radio])

    def _select(self, radio: str, wanted: v1.HistoryFilter) -> list[_Stored]:
        """As model.history.selects, without parsing each report."""
        start = nanoseconds(wanted.start_time) if wanted.HasField("start_time") else -math.inf
        end = nanoseconds(wanted.end_time) if wanted.HasField("end_time") else math.inf
        triggers = set(wanted.triggers)
        chosen = [
            each
            for each in self._stored.get(radio, ())
            if start <= each.time <= end and (not triggers or each.trigger in triggers)
        ]
        return chosen[-wanted.max_reports :] if wanted.max_reports else chosen
