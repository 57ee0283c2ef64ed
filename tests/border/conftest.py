import pytest

from tests.border.rig import SECRET, U1, U2, Rig
from tests.lms.system import System


@pytest.fixture
async def unstarted(tmp_path):
    async with Rig(tmp_path) as rig:
        await rig.prepare()
        yield rig


@pytest.fixture
async def rig(unstarted):
    await unstarted.start()
    return unstarted


@pytest.fixture
async def real(unstarted):
    """In front of a real LMS, at which `real.server` is an MC service server."""
    rig = unstarted
    async with System(rig.folder, rig.pki["fire"]) as system:
        rig.server = await system.start(domains=["fire.internal"], users=[U1, U2, SECRET])
        rig.config["lms"]["addresses"] = system.lms.address
        await rig.start()
        yield rig
    await system.stop()
