import pytest

from tests.support.peers import Net


@pytest.fixture
async def net(tmp_path):
    async with Net(tmp_path) as net:
        yield net
