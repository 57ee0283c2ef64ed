"""Radios on a real LMS, and the proof that what it acknowledged is on disk."""

import asyncio
import secrets
import signal
from collections import Counter
from collections.abc import Sequence
from typing import Any

import grpc
from ends import PATIENCE, Background, until
from fleet import Fleet, WrongDelivery, sample, shuffled
from rig import Program, Rig

from mcgw import v1

#: About 250 kB.
MOST_A_BATCH = 2000
_USERS_CHECKED = 200


class Radios:
    """Many radios on one connection, as an MC service server carries them."""

    def __init__(self, rig: Rig, fleet: Fleet, users: Sequence[int]) -> None:
        self._fleet, self._users = fleet, users
        self._reader = Background(rig)
        self._call: Any = rig.dial_lms(rig.fire).stream_stream("/mcgw.v1.DeviceService/Attach")()
        self._configured = self._sequence = self._acknowledged = 0

    async def register(self) -> None:
        await self.write(v1.AttachRequest(sender_id=secrets.token_hex(8)).SerializeToString())
        self._reader.start(self._read())
        for start in range(0, len(self._users), MOST_A_BATCH):
            request = v1.AttachRequest()
            for user in self._users[start : start + MOST_A_BATCH]:
                radio = v1.RadioId(user=self._fleet.internal[user], ue_label=sample(user).ue_label)
                request.registrations.add(radio=radio)
            await self.write(request.SerializeToString())
        await until(lambda: self._alive(len(self._users) - self._configured), "configurations")

    def batch(self, reports: Sequence[tuple[int, int]]) -> bytes:
        """The next batch, from each report's user and its time in microseconds."""
        self._sequence += 1
        request = v1.AttachRequest(batch=v1.ReportBatch(sequence=self._sequence))
        add, made = self._fleet.add_report, request.batch.reports
        for user, microseconds in reports:
            time = add(made, user).locations[0].measure_time
            time.seconds, time.nanos = divmod(microseconds * 1000, 1_000_000_000)
        return request.SerializeToString()

    async def write(self, data: bytes) -> None:
        async with asyncio.timeout(PATIENCE):
            try:
                await self._call.write(data)
            except asyncio.InvalidStateError:
                raise WrongDelivery(f"the LMS ended a link: {await self._call.details()}") from None

    async def acknowledged(self) -> None:
        await until(lambda: self._alive(self._sequence - self._acknowledged), "acknowledgements")

    def close(self) -> None:
        self._call.cancel()

    def _alive(self, remaining: int) -> int:
        self._reader.check()
        return remaining

    async def _read(self) -> None:
        while (data := await self._call.read()) is not grpc.aio.EOF:
            response = v1.AttachResponse.FromString(data)
            if response.rejections:
                raise WrongDelivery(f"the LMS refused a report: {response.rejections[0]}")
            self._acknowledged = max(self._acknowledged, response.acknowledged_sequence)
            self._configured += sum(len(each.radios) for each in response.configurations)


async def check_on_disk(rig: Rig, lms: Program, fleet: Fleet, sent: Counter[int]) -> int:
    """Kills the LMS, starts it again, and counts the history of some users. Returns how many."""
    lms.send(signal.SIGKILL)
    await until(lambda: int(lms.running), "exits")
    await rig.supervisor.start(lms)
    stub: Any = v1.LocationServiceStub(rig.dial_lms(rig.fire))
    users = shuffled(sent)[:_USERS_CHECKED]
    for user in users:
        request = v1.GetHistoryStatusRequest(user=fleet.internal[user])
        found = (await stub.GetHistoryStatus(request, timeout=PATIENCE)).status.report_count
        if found != sent[user]:
            raise WrongDelivery(f"{request.user} has {found} of {sent[user]} reports on disk")
    return len(users)
