"""pcscd stores the result of a reset without a lock (winscard.c). So a reset that ends just as the
card leaves can overwrite the removal, and pcscd then shows a card in an empty reader."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from smartcard import scard

from handlerd.demo.stack import wait_for
from handlerd.errors import Failure, Refusal
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context
from tests.support import remote as tokens
from tests.support.cards import PIN
from tests.support.desk import READER, other_program

SOURCE = Path(__file__).parents[1] / "support/held_reset.c"


@pytest.fixture
def desk(remote):
    driver = remote.directory / "held_reset.so"
    files = [f'-D{name}="{remote.directory / name}"' for name in ("HOLD", "HELD")]
    argv = ["gcc", "-shared", "-fPIC", "-I/usr/include/PCSC", *files, "-o", driver, SOURCE]
    subprocess.run([*argv, "-Wl,--no-as-needed", tokens.build()], check=True)
    start_pcscd = remote.start_pcscd

    def start_with_driver():
        preloaded = mock.patch.dict(os.environ, LD_PRELOAD=str(driver))
        with preloaded, mock.patch.object(tokens, "build", return_value=driver):
            start_pcscd()

    remote.start_pcscd = start_with_driver
    return remote.start_all()


def pull_during(desk, reset):
    (desk.directory / "HOLD").touch()
    with ThreadPoolExecutor() as pool:
        result = pool.submit(reset)
        wait_for((desk.directory / "HELD").exists, "the reset")
        try:
            desk.pull()
        finally:
            (desk.directory / "HELD").unlink()
        return result.result()


def what_pcscd_shows():
    """The readers with a card, and those with a card that does not respond."""
    with Context() as context:
        return [*context.cards()], [*context.mute]


def our_reset():
    with Context() as context:
        counter = context.cards()[READER]
    with Connection(READER, counter) as connection, connection.transaction():
        connection.reset()


@pytest.mark.parametrize("succeeds", [True, False], ids=["succeeds", "fails"])
def test_our_reset_leaves_no_card_in_an_empty_reader(desk, succeeds):
    def fail_when_held():
        if (desk.directory / "HOLD").exists():
            raise Refusal(Failure.CARD_ERROR, "No answer to the reset.")

    desk.kill("daemon")
    desk.insert(card := desk.enrolled())
    if not succeeds:
        card.reset = fail_when_held
    with pytest.raises(Refusal) as refusal:
        pull_during(desk, our_reset)
    assert (what_pcscd_shows(), refusal.value.failure) == (([], []), Failure.CARD_REMOVED)


@pytest.mark.agent
def test_daemon_clears_a_card_that_another_programs_reset_has_left_behind(desk):
    def reset():
        with other_program(leave=scard.SCARD_RESET_CARD):
            pass

    card = desk.log_in(desk.enrolled())
    pull_during(desk, reset)
    desk.wait_for_card(0, False)
    desk.settle()
    assert wait_for(desk.locks, "the lock")[0] == ("alice", "removed")
    desk.insert(card)
    desk.settle()
    assert desk.peer.authenticate(PIN) is None
