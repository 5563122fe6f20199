import pytest

from tests.support.lock_machine import Agent
from tests.support.pki import Web
from tests.support.site import Site


@pytest.fixture
def agent():
    return Agent()


@pytest.fixture
def site(tmp_path):
    with Web() as web:
        yield Site(tmp_path, web)
