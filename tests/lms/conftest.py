import pytest

from tests.lms.system import System
from tests.support.pki import Pki
from tests.support.postgres import Postgres

pytest.register_assert_rewrite("tests.lms.samples")


@pytest.fixture(scope="session")
def fire_pki(tmp_path_factory):
    return Pki(tmp_path_factory.mktemp("pki"), "fire")


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.tooling)])
def store_settings(request, tmp_path):
    if request.param == "sqlite":
        return {"path": str(tmp_path / "lms.db")}
    return {"url": request.getfixturevalue("postgres").new_database()}


async def _running(system):
    async with system:
        yield system
    await system.stop()


@pytest.fixture
async def system(tmp_path, fire_pki, store_settings):
    """On each engine in turn."""
    async for each in _running(System(tmp_path, fire_pki, store_settings)):
        yield each


@pytest.fixture
async def on_sqlite(tmp_path, fire_pki):
    async for each in _running(System(tmp_path, fire_pki)):
        yield each


@pytest.fixture
async def on_postgres(tmp_path, fire_pki, postgres):
    async for each in _running(System(tmp_path, fire_pki, {"url": postgres.new_database()})):
        yield each
