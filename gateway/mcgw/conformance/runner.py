"""Running cases against an endpoint, side by side where they cannot disturb each other."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress

import grpc

from mcgw.conformance.cases import ALONE, Case, Mismatch
from mcgw.conformance.endpoint import Endpoint
from mcgw.conformance.exchange import spell
from mcgw.conformance.results import Run, Verdict
from mcgw.conformance.trial import Trial
from mcgw.model import flows
from mcgw.transport import process

#: With up to three streams each and the lanes, this stays below the usual 100 a connection.
_AT_ONCE = 20
_SHUT_OUT = ("UNAVAILABLE", "UNAUTHENTICATED")


async def run_cases(
    endpoint: Endpoint, cases: Sequence[Case], run: Run, stop: asyncio.Event | None = None
) -> None:
    """Adds a verdict on every case to `run`. Once `stop` is set, it only cleans up."""
    offers, runnable = endpoint.config.offers(), []
    for case in cases:
        if missing := [need for need in case.needs if need not in offers]:
            run.add(Verdict(case, "skipped", " and ".join(missing), "not in the file"))
        else:
            runnable.append(case)
    async with endpoint.dial(endpoint.credentials) as channel:
        runner = _Runner(endpoint, channel, run)
        work = asyncio.create_task(runner.run_all(runnable))
        stopped = asyncio.create_task((stop or asyncio.Event()).wait())
        try:
            await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
        finally:
            await process.cancel(work, stopped)
            await asyncio.gather(*runner.cleaning)
    wanted, got = ("time to finish", "an interruption") if work.cancelled() else work.result()
    judged = {verdict.case.name for verdict in run.verdicts}
    for case in runnable:
        if case.name not in judged:
            run.add(Verdict(case, "could_not_run", wanted, got))


class _Runner:
    def __init__(self, endpoint: Endpoint, channel: grpc.aio.Channel, run: Run) -> None:
        self._endpoint, self._channel, self._run = endpoint, channel, run
        self.cleaning: list[asyncio.Task[None]] = []

    async def run_all(self, cases: Sequence[Case]) -> tuple[str, str]:
        """Returns what was wanted and got, if that kept the cases from running."""
        if cases and (problem := await self._obstacle()):
            return "a connection to the endpoint", problem
        if cases and (problem := await self._cut_off()):
            return "an endpoint that can reach its LMS", problem
        lanes: dict[str, list[Case]] = {}
        for case in cases:
            lanes.setdefault(case.lane, []).append(case)
        await self._work(iter(lanes.pop(ALONE, ())))
        free = iter(lanes.pop("", ()))
        async with asyncio.TaskGroup() as group:
            for queue in [*map(iter, lanes.values()), *[free] * _AT_ONCE]:
                group.create_task(self._work(queue))
        return "", ""

    async def _obstacle(self) -> str:
        """Without this, an endpoint that is down would pass every case about refusing."""
        trial = Trial(self._endpoint, self._channel)
        exchange = trial.start(flows.REQUEST_LOCATION, trial.cast.unknown)
        try:
            await exchange.answered()
            if exchange.messages or exchange.code not in _SHUT_OUT:
                return ""
            raise Mismatch("an answer", exchange)
        except Mismatch as error:
            return await asyncio.to_thread(self._endpoint.diagnose) or error.got
        finally:
            await exchange.close()

    async def _cut_off(self) -> str:
        """A border whose LMS is down breaks no contract, and each case would wait in vain."""
        trial = Trial(self._endpoint, self._channel)
        exchange = trial.start(flows.REQUEST_LOCATION, *trial.cast.moving)
        with suppress(Mismatch):  # any other fault is for the cases to find
            try:
                await exchange.answered()
            finally:
                await exchange.close()
        down = all(exchange.result(user) == "RESULT_UNAVAILABLE" for user in trial.cast.moving)
        return spell(exchange.outcomes) if down else ""

    async def _work(self, queue: Iterator[Case]) -> None:
        for case in queue:
            trial = Trial(self._endpoint, self._channel)
            try:
                with self._run.judging(case):
                    await case.check(trial)
                    trial.expect_secrets_kept()
            finally:
                cleaning = asyncio.create_task(self._clean_up(case, trial))
                self.cleaning.append(cleaning)
            await asyncio.shield(cleaning)

    async def _clean_up(self, case: Case, trial: Trial) -> None:
        self._run.left_behind += [f"{case.name}: {text}" for text in await trial.clean_up()]
