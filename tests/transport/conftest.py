import logging

import pytest

from mcgw.transport import logs
from tests.support.peers import Net


@pytest.fixture
async def net(tmp_path, caplog):
    """Fails the test if gRPC or asyncio had anything to complain of."""
    logs._last_said.clear()
    async with Net(tmp_path) as made:
        yield made
    records = [*caplog.get_records("call"), *caplog.records]
    complaints = [r for r in records if r.name != "mcgw" and r.levelno >= logging.ERROR]
    # gRPC has one queue for all loops, and may still hold an event for an earlier test's.
    assert not [r for r in complaints if "Event loop is closed" not in (r.exc_text or "")]


@pytest.fixture
def logged(caplog):
    """The fields of each logged event of one name."""
    return lambda event: [r.fields for r in caplog.records if r.getMessage() == event]
