"""The card under test: a virtual one of each kind or, with --reader, the one in that reader."""

from contextlib import ExitStack
from dataclasses import replace

import pytest

from handlerd.cards import apdu
from handlerd.cards.enroller import open_channel
from handlerd.cards.manager import Manager
from handlerd.cards.scp import Level
from handlerd.errors import Failure, Refusal
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.station import cap
from handlerd.station.settings import Settings
from tests.support.station import PACKAGE, BlankCard, write_settings

VIRTUAL = ["scp01", "scp02", "scp03", "scp02-t0", "scp02-padded"]


def pytest_generate_tests(metafunc):
    named = metafunc.config.getoption("reader")
    metafunc.parametrize("card", ["reader"] if named else VIRTUAL, indirect=True, scope="module")


class CardUnderTest:
    """Each test gets a new instance of the applet. Commands and answers are hexadecimal."""

    def __init__(self, link, station):
        self.link, self.station, self.level, self.channel = link, station, None, None
        self.package = station.package or PACKAGE
        self.applet_class = station.instance
        if station.cap:
            code, manager = cap.load(station.cap), self._manager()
            self.package, self.applet_class = code.package, code.applet
            manager.delete(station.instance)
            manager.delete(code.package)
            manager.load(code.package, code.code)

    def reinstall(self, level):
        self._manager().delete(self.station.instance)  # a simulator deselects its manager here
        self._manager().install(self.package, self.applet_class, self.station.instance)
        self.level = level
        self.select()

    def select(self):
        assert apdu.send(self.link, apdu.select(self.station.instance)).ok
        self.channel = None
        if self.level is not None:
            self.open_channel(self.level)

    def open_channel(self, level):
        self.channel = self._open(
            lambda terms: open_channel(self.link, replace(terms, level=level))
        )

    def __call__(self, text, plain=False):
        raw = bytes.fromhex(text)
        command = apdu.Command(*raw[:4], raw[5:], le=0 if len(raw) == 5 else None)
        response = self.channel.send(command) if self.channel and not plain else None
        response = response or apdu.send(self.link, command)
        return f"{response.data.hex().upper()}{response.status:04X}"

    def _manager(self):
        return self._open(lambda terms: Manager(self.link, self.station.manager, terms))

    def _open(self, opener):
        try:
            return opener(self.station.manager_terms())
        except Refusal as refusal:
            if refusal.failure is Failure.CHANNEL_FAILED:  # each further test would try again
                pytest.exit(str(refusal), returncode=1)
            raise


@pytest.fixture(scope="module")
def card(request, tmp_path_factory):
    with ExitStack() as stack:
        if request.param == "reader":
            link = stack.enter_context(Connection(*choose_card(request.config.getoption("reader"))))
            stack.enter_context(link.transaction())
            settings = request.config.getoption("destroy_with")
        else:
            link = BlankCard(request.param[:5], t0=request.param.endswith("t0"))
            link.domain.pads_empty = request.param.endswith("padded")
            settings = write_settings(tmp_path_factory.mktemp("station"))
        yield CardUnderTest(link, Settings(settings))


@pytest.fixture(params=["plain", "authenticate", "mac", "encrypt"])
def send(request, card):
    card.reinstall(Level.__members__.get(request.param.upper()))
    return card


@pytest.fixture
def plain(card):
    card.reinstall(None)
    return card
