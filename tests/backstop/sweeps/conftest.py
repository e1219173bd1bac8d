import pytest


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    """The folder in which sweeps keep their results."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "backstop" / "sweeps-v1"
