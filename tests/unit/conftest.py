import pytest

from handlerd import state_file
from tests.support.lock_machine import Agent


@pytest.fixture
def long_after_boot(monkeypatch):
    monkeypatch.setattr(state_file, "now", lambda: 1 << 60)


@pytest.fixture
def agent():
    return Agent()
