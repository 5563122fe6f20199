import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.cards import KINDS, PIN
from tests.support.desk import Desk
from tests.support.remote import TokenDesk
from tests.support.usb import UsbPort


def desk_of(kind, request):
    directory = Path(tempfile.mkdtemp(dir="/run"))
    directory.chmod(0o755)
    with kind(directory) as desk:
        desk.with_agent = bool(request.node.get_closest_marker("agent"))
        yield desk
        logs = {name: desk.log(name) for name in ("daemon", "agent") if name in desk.processes}
        for peer in desk.peers:
            peer.close()
    shutil.rmtree(directory)
    for name, log in logs.items():
        print(f"--- {name}\n{log}")
        assert f'"{PIN}"' not in log
        assert PIN.encode().hex() not in log
        assert "Traceback" not in log or getattr(desk, "faults_expected", False)


@pytest.fixture
def bare_desk(request):
    """A desk on which nothing runs yet."""
    yield from desk_of(Desk, request)


@pytest.fixture
def remote(request):
    """The same, with tokens for readers."""
    yield from desk_of(TokenDesk, request)


@pytest.fixture
def desk(bare_desk):
    return bare_desk.start_all()


@pytest.fixture(params=KINDS)
def card(request, bare_desk):
    """Alice's enrolled card, of each kind."""
    return bare_desk.enrolled(request.param)


@pytest.fixture
def port(bare_desk):
    """A USB port on a started desk."""
    port = UsbPort(bare_desk.directory)
    bare_desk.start_all()
    yield port
    port.close()
