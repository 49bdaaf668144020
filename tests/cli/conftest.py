import pytest

from tests.cli.fleet import write_fleet


@pytest.fixture
def fleet(tmp_path, monkeypatch):
    """The working folder, with the fleet's files in it."""
    write_fleet(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path
