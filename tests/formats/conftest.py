from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """Files that belong to others, and so are not in the repository."""
    if not SHARED.is_dir():
        pytest.skip("../shared/data, which holds the schema and the recorded tracks, is absent")
    return SHARED


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8", name="file"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
