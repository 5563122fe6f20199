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
from tests.support.desk import READER, lost, other_program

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


def pull_during(desk, reset, seen=lambda: True):
    (desk.directory / "HOLD").touch()
    with ThreadPoolExecutor() as pool:
        result = pool.submit(reset)
        wait_for((desk.directory / "HELD").exists, "the reset")
        try:
            desk.pull()
            wait_for(seen, "the removal to be seen")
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


@pytest.fixture(params=["succeeds", "fails"])
def card(request, desk):
    def fail_when_held():
        if (desk.directory / "HOLD").exists():
            raise Refusal(Failure.CARD_ERROR, "No answer to the reset.")

    card = desk.enrolled()
    if request.param == "fails":
        card.reset = fail_when_held
    return card


def test_our_reset_leaves_no_card_in_an_empty_reader(desk, card):
    desk.kill("daemon")
    desk.insert(card)
    with pytest.raises(Refusal) as refusal:
        pull_during(desk, our_reset)
    assert (what_pcscd_shows(), refusal.value.failure) == (([], []), Failure.CARD_REMOVED)


@pytest.mark.agent
def test_daemon_ignores_the_card_that_another_programs_reset_leaves_behind(desk, card):
    def reset():
        with other_program(leave=scard.SCARD_RESET_CARD):
            pass

    desk.log_in(card)
    pull_during(desk, reset, seen=desk.locks)
    assert what_pcscd_shows() in (([READER], []), ([], [READER]))
    desk.peer.expect(lost("removed"))
    desk.present(desk.enrolled(user="bob"), 1, "bob")  # so the daemon has looked again
    shown = desk.peer.get("Readers")[READER]
    assert (shown["state"], shown.get("problem")) == ("empty", None)
    desk.log_in(card)
    desk.expect_locks(("alice", "removed"))
    desk.expect_undisturbed()
