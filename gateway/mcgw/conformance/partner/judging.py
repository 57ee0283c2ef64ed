"""The cases for a client. Each looks back over the calls that the partner received."""

import time
from dataclasses import dataclass, field

from mcgw.conformance.cases import EXTENSION, CouldNotRun, Suite, expect, expect_equal
from mcgw.conformance.partner.scripts import Visit
from mcgw.conformance.partner.service import HEARTBEAT
from mcgw.model.flows import SUBSCRIBE

CLIENT_CASES = case = Suite("client")

#: Seconds that a client gets to react. The contract suggests a little over two heartbeats.
_REACTION = 10 * HEARTBEAT
#: Seconds after which a call that should end by itself must have been given up.
_LONGEST_WAIT = 40.0
#: Calls within five seconds. Backing off from 10 ms by doubling stays well below it.
_MOST_RETRIES = 20


@dataclass
class Record:
    visits: list[Visit] = field(default_factory=list)
    #: What was wrong with each request that broke the contract.
    faults: list[str] = field(default_factory=list)
    #: When the partner stopped listening.
    closed: float = field(default_factory=time.monotonic)

    def struck(self, script: str, *, subscribing: bool = True) -> list[Visit]:
        """The calls on which a script acted: subscriptions, or any."""
        found = [each for each in self.visits if each.script == script and each.struck]
        found = [each for each in found if each.flow is SUBSCRIBE or not subscribing]
        if not found:
            what = "a subscription to" if subscribing else "a call for"
            raise CouldNotRun(f"{what} the user named {script}", "none that got that far")
        return found

    def after(self, first: Visit) -> list[Visit]:
        same = (first.script, first.flow)
        return [v for v in self.visits if (v.script, v.flow) == same and v.earlier > first.earlier]

    def allow(self, visit: Visit, seconds: float) -> None:
        """No verdict against a client that had no time."""
        had = self.closed - (visit.struck or visit.began)
        if had < seconds:
            raise CouldNotRun(f"{seconds:g} s for the client to react", f"{had:.1f} s")


def _expect_resumed(record: Record, first: Visit) -> None:
    later = record.after(first)
    if not later:
        record.allow(first, _REACTION)
    expect(later, "Subscribe to be called again", "no further call")
    request = later[0].request
    expect_equal("subscription_id", first.subscription_id, request.subscription_id)
    got = "an earlier or another one" if request.resume_token else "none"
    expect(request.resume_token == first.last_token, "the last resume token", got)


def _expect_kept(record: Record, script: str, what: str) -> None:
    visit = record.struck(script)[0]
    if visit.sent_since < 4:
        got = f"it was closed after {visit.sent_since} message(s)"
        expect(not visit.abandoned, f"the stream to stay open after {what}", got)
        raise CouldNotRun("four messages on the stream", visit.sent_since)


@case("requests-are-valid", "10.9.2")
def requests_are_valid(record: Record) -> None:
    """Every request has its mandatory elements, and every value is in range."""
    expect(not record.faults, "valid requests", "; ".join(record.faults))
    if not record.visits:
        raise CouldNotRun("a call", "none")


@case("resumes-after-drop", EXTENSION)
def resumes_after_drop(record: Record) -> None:
    """After UNAVAILABLE the client attaches again, with the lease's ID and the last token."""
    _expect_resumed(record, record.struck("drop")[0])


@case("resumes-after-silence", EXTENSION)
def resumes_after_silence(record: Record) -> None:
    """When the promised heartbeats stay out, the client closes the stream and attaches again."""
    first = record.struck("stall")[0]
    if not first.abandoned:
        record.allow(first, _REACTION)
    expect(first.abandoned, "the silent stream to be closed", "it was left open")
    _expect_resumed(record, first)


@case("accepts-expiry", EXTENSION)
def accepts_expiry(record: Record) -> None:
    """After RESULT_EXPIRED the client stops or subscribes anew, and does not resume."""
    first = record.struck("expire")[0]
    resumed = [each for each in record.after(first) if each.request.resume_token]
    expect(not resumed, "no further call with a resume token", len(resumed))
    record.allow(first, 2)


@case("backs-off", EXTENSION)
def backs_off(record: Record) -> None:
    """While the answer is UNAVAILABLE, the client calls at most 20 times in 5 s."""
    visits = record.struck("unavailable", subscribing=False)
    for early, late in zip(visits, visits[_MOST_RETRIES:], strict=False):
        took = late.began - early.began
        wanted = f"at most {_MOST_RETRIES} calls in 5 s"
        expect(took > 5, wanted, f"{_MOST_RETRIES + 1} in {took:.1f} s")
    record.allow(visits[0], 5)


@case("accepts-refusal", EXTENSION)
def accepts_refusal(record: Record) -> None:
    """After PERMISSION_DENIED the client does not repeat the call within 5 s."""
    first = record.struck("refuse", subscribing=False)[0]
    repeats = [each for each in record.after(first) if each.began < first.began + 5]
    expect(not repeats, "no repeat within 5 s", len(repeats))
    record.allow(first, 5)


@case("gives-up", EXTENSION)
def gives_up(record: Record) -> None:
    """The client gives up a call that is never answered, within 40 s."""
    first = record.struck("hang", subscribing=False)[0]
    if not first.abandoned:
        record.allow(first, _LONGEST_WAIT)
    waited = (first.ended or record.closed) - first.began
    wanted = f"a deadline or a cancellation within {_LONGEST_WAIT:g} s"
    expect(first.abandoned and waited <= _LONGEST_WAIT, wanted, f"it waited {waited:.0f} s")


@case("ignores-later-fields", EXTENSION)
def ignores_later_fields(record: Record) -> None:
    """Fields and enum values of a later version of the contract do not end a subscription."""
    _expect_kept(record, "future", "an unknown field")


@case("reads-large-messages", EXTENSION)
def reads_large_messages(record: Record) -> None:
    """A message of about 1 MB does not end a subscription."""
    _expect_kept(record, "large", "a large message")


@case("survives-invalid-reports", EXTENSION)
def survives_invalid_reports(record: Record) -> None:
    """Invalid reports, and those of a user who was not asked for, do not end a subscription."""
    _expect_kept(record, "invalid", "invalid reports")
