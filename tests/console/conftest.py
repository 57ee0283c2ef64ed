from contextlib import AsyncExitStack

import pytest

from mcgw.console import units, web
from tests.console.rig import Rig


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    """A scripted system that is up, and a console that waits far less than it would."""
    for name in ("DIRECTORY_SECONDS", "TICK_SECONDS"):
        monkeypatch.setattr(units, name, 0.02)
    monkeypatch.setattr(web, "FRAME_SECONDS", 0.01)
    async with AsyncExitStack() as stack:
        made = Rig(tmp_path, stack)
        await made.start_system()
        yield made
