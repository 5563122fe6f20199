"""The twelve situations of the comparison, load from local users, and a short soak."""

import pytest

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN, Card
from tests.support.flood import KINDS, flood
from tests.support.peer import BUS, NAME
from tests.support.remote import WATCHED
from tests.support.situations import MUST_LOCK, MUST_NOT_LOCK
from tests.support.soak import Soak


@pytest.mark.parametrize("situation", MUST_LOCK)
@pytest.mark.agent
def test_must_lock(remote, situation):
    remote.start_all().log_in(remote.enrolled())
    situation(remote, "daemon")
    ((user, reason),) = wait_for(remote.locks, "the lock")
    assert (user, reason in MUST_LOCK[situation]) == ("alice", True), reason
    assert remote.peer.is_authenticated() in (False, "ServiceUnknown")


@pytest.mark.agent
@pytest.mark.parametrize("situation", MUST_NOT_LOCK)
def test_must_not_lock_or_get_in_the_way(remote, situation):
    remote.start_all().log_in(remote.enrolled())
    assert situation(remote, "daemon")
    remote.settle()
    assert remote.peer.is_authenticated() is True
    remote.peer.call("Deauthenticate", "s", "alice")
    remote.expect_locks(("alice", "requested"))


@pytest.mark.agent
@pytest.mark.parametrize("kind", KINDS)
def test_flood_neither_ends_the_service_nor_locks_nor_hides_a_removal(remote, kind):
    card = remote.start_all().log_in(remote.enrolled())
    remote.enrolled(user="bob")
    owner = remote.peer.call("GetNameOwner", "s", NAME, **BUS)
    with flood(remote, kind, calls=3000):
        remote.expect_undisturbed()
    assert remote.peer.call("GetNameOwner", "s", NAME, **BUS) == owner
    remote.log_in(card)


def test_limits_are_refused_without_touching_the_card(remote):
    card = remote.start_all().present(remote.enrolled())
    sent = len(card.commands)
    assert remote.peer.authenticate("1" * 65) == "InvalidPin"
    assert len(card.commands) == sent
    with remote.stalled("daemon"):
        pending = [remote.peer.start("Reload") for _ in range(100)]
        remote.peer.call("ListNames", **BUS)
    assert {call.result(60) for call in pending} == {None, "LimitExceeded"}


def test_attempt_that_is_prompted_for_ever_is_ended(remote):
    remote.start_all().enrolled()
    attempt, stranger = remote.peer.login(wait=True), Card(owner="stranger")
    for turn in range(1, 52):
        remote.insert(None if turn % 2 else stranger, wait=False)
        wait_for(lambda n=turn: attempt.done() or prompts(remote) == n, "the prompt")
    assert (attempt.result(30), prompts(remote)) == ("LimitExceeded", 50)


def prompts(desk):
    return sum(signal[0] == "Prompt" for signal in desk.peer.signals)


def test_stranger_cannot_hold_the_pinpad_against_the_cards_owner(remote):
    remote.shorten("daemon.insertion", _PAD_TURN_SECONDS=1)
    remote.token.equip(WATCHED)
    remote.enrolled("enroller", "bob")
    remote.start_all().present(remote.enrolled("enroller"))
    squatter = remote.new_peer().start("Authenticate", "ss", "bob", "")
    wait_for(lambda: remote.token.keypad.display, "the keypad")
    attempt = remote.peer.login()
    assert squatter.result(30) == "PadAborted"
    remote.token.type(PIN)
    assert attempt.result(30) is None


@pytest.mark.agent
def test_short_soak(remote):
    remote.configure("[cards.enroller]\nprobe_interval = 0")
    soak = Soak(remote.start_all(), seed=7206)
    for _ in range(200):
        soak.step()
    assert min(soak.done.values()) > 0
    assert len(soak.done) == 12, "each kind of step has been taken"
    before = soak.holdings()
    for _ in range(100):
        soak.step(restarts=False)
    soak.check_no_growth(before)
