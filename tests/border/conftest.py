import pytest

from tests.border.rig import Rig


@pytest.fixture
async def unstarted(tmp_path):
    async with Rig(tmp_path) as rig:
        await rig.prepare()
        yield rig


@pytest.fixture
async def rig(unstarted):
    await unstarted.start()
    return unstarted
