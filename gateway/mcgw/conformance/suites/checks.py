"""Judgements and observations that several suites share."""

import time
from collections.abc import Sequence
from typing import Any

from mcgw import v1
from mcgw.conformance.cases import Mismatch, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.trial import CLOCK_SKEW, Trial
from mcgw.model.errors import FieldError
from mcgw.model.flows import REQUEST_LOCATION
from mcgw.model.locations import check_report, report_time
from mcgw.model.times import duration, iso, seconds

OK = "RESULT_OK"
#: The lane of the cases that change the spare user.
SPARE = "spare"
#: The period that cases give the spare radio, whose own is a second or longer.
QUICK = 0.1


def times(reports: Sequence[v1.Report]) -> list[int]:
    """In nanoseconds."""
    expect(all(each.locations for each in reports), "a location in each report", "one with none")
    return [report_time(each) for each in reports]


def expect_valid(reports: Sequence[v1.Report]) -> None:
    expect(reports, "a report", "none")
    for report in reports:
        canonical = v1.Report.FromString(report.SerializeToString())
        try:
            check_report(canonical)
        except FieldError as error:
            raise Mismatch("a report that is valid by location.proto", error.message) from None
        expect(canonical == report, "canonical IDs in a report", report.user)
        measured = [seconds(each.measure_time) for each in report.locations]
        expect_equal("a report's times, oldest first", sorted(measured), measured)


def expect_requester(exchange: Exchange) -> None:
    """The answer names the requester as the request did, and never a system."""
    sent, in_each = exchange.request.requester, exchange.flow is REQUEST_LOCATION
    for message in exchange.messages if in_each else exchange.messages[:1]:
        got = (message.requester.user, message.requester.functional_alias, message.requester.system)
        expect_equal(
            "requester's user, alias and system", (sent.user, sent.functional_alias, ""), got
        )


def expect_time(what: str, got: Any, earliest: float, latest: float) -> None:
    """Between two readings of our clock, give or take the skew."""
    moment = seconds(got)
    wanted = f"{what} from {iso(earliest)} to {iso(latest)}, within {CLOCK_SKEW:g} s"
    fits = earliest - CLOCK_SKEW <= moment <= latest + CLOCK_SKEW
    expect(fits, wanted, f"{moment - time.time():+.0f} s from now" if moment else "none")


def respelt(user: str) -> str:
    """The same ID, with scheme and domain in upper case and one needless escape."""
    scheme, _, rest = user.partition(":")
    name, _, domain = rest.rpartition("@")
    if name[0].isalnum():
        name = f"%{ord(name[0]):02x}{name[1:]}"
    return f"{scheme.upper()}:{name}@{domain.upper()}"


def periodic(period: float = QUICK, **more: Any) -> v1.ReportingConfiguration:
    trigger = v1.Trigger(event=v1.TRIGGER_EVENT_PERIODIC, period=duration(period))
    return v1.ReportingConfiguration(routine_triggers=v1.TriggerSet(triggers=[trigger]), **more)


async def flowing(stream: Exchange, user: str) -> None:
    """Read one user's reports for long enough that any moving user would have reported too."""
    since = len(stream.messages)

    def long_enough() -> bool:
        found = times(stream.live(user, since))
        return len(found) >= 3 and found[-1] - found[0] >= 1.5e9

    await stream.until(f"more reports of {user}, for 1.5 s", long_enough, 1.5)


def _unasked(reports: Sequence[v1.Report]) -> list[float]:
    routine = [each for each in reports if each.trigger != v1.TRIGGER_EVENT_ON_DEMAND]
    return [each / 1e9 for each in times(routine)]


async def reports_quickly(stream: Exchange, user: str) -> None:
    """By times of measurement, which no delay on the way can change."""
    since = len(stream.messages)

    def quick() -> bool:
        found = _unasked(stream.live(user, since))
        return any(late - early < 0.9 for early, late in zip(found, found[3:], strict=False))

    await stream.until(f"four reports of {user} within 0.9 s, at a period of {QUICK} s", quick)


async def watching_spare(t: Trial) -> Exchange:
    """The spare user, and a moving one whose reports show that time passes on the stream."""
    return await t.following(t.cast.spare, t.one)


async def reports_slowly(t: Trial, stream: Exchange, extra: float = 0) -> None:
    """For a stream from `watching_spare`: most of a second in which only the other reports."""
    since = len(stream.messages)

    def slow() -> bool:
        spare, clock = (_unasked(stream.live(user, since)) for user in (t.cast.spare, t.one))
        return any(
            0.9 <= end - start <= 2.1 and sum(start < at <= end for at in spare) <= 3
            for index, start in enumerate(clock)
            for end in clock[index + 1 : index + 40]
        )

    await stream.until(f"{t.cast.spare} to report at its original period again", slow, extra)


async def extras_of_spare(t: Trial) -> list[str]:
    """The fields of the spare user's location now, besides the time and the point."""
    with preparing():
        reports = (await t.locate(t.cast.spare)).live()
        expect(reports and reports[0].locations, f"a report of {t.cast.spare}", "none")
    fields = {field.name for field, _ in reports[0].locations[-1].ListFields()}
    return sorted(fields - {"measure_time", "time_estimated", "point", "precision_metres"})
