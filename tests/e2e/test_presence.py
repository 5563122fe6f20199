"""What locks, and what must not."""

import threading

import pytest
from smartcard import scard

from handlerd.demo.stack import wait_for
from handlerd.pcsc.context import Context
from tests.support import usb
from tests.support.cards import PIN, Card
from tests.support.desk import (
    AUTHENTICATED,
    PRESENTED,
    READER,
    SECOND_READER,
    lost,
    other_program,
    presented,
)


def probes(card, count=3):
    """Wait until the probe has run some more, for a card that has one."""
    if card.kind == "enroller":
        seen = len(card.commands)
        wait_for(lambda: len(card.commands) >= seen + count, "probes")


def stranger_presented(kind):
    """An Enroller card cannot show that it is a stranger's."""
    return PRESENTED if kind == "enroller" else ("CardPresented", "", READER)


def expect_removal(desk):
    desk.peer.expect(lost("removed"))
    desk.expect_locks(("alice", "removed"))
    assert desk.peer.is_authenticated() is False


@pytest.mark.agent
def test_removal_locks(desk, card):
    desk.log_in(card)
    assert desk.peer.call("GetLevel", "s", "alice") == 1
    desk.pull()
    expect_removal(desk)
    assert desk.peer.call("GetLevel", "s", "alice") == 0


@pytest.mark.agent
def test_removal_locks_someone_who_logged_in_by_password(desk):
    desk.present(desk.enrolled())
    desk.pull()
    expect_removal(desk)


@pytest.mark.agent
def test_reinsertion_needs_the_pin_again(desk, card):
    desk.log_in(card)
    desk.pull()
    desk.insert(card)
    expect_removal(desk)
    desk.peer.expect(presented(card, again=True))
    assert desk.peer.authenticate(PIN) is None
    desk.peer.expect(AUTHENTICATED)


@pytest.mark.agent
def test_swap_while_the_daemon_is_stopped_locks(desk, card):
    desk.log_in(card)
    with desk.stalled("daemon"):
        desk.pull()
        desk.insert(Card(card.kind, "mallory"))  # with the same ATR
    desk.peer.expect(lost("reinserted"), stranger_presented(card.kind))
    desk.expect_locks(("alice", "reinserted"))
    assert desk.peer.is_authenticated() is False


@pytest.mark.agent
def test_stopping_the_daemon_without_a_swap_does_not_lock(desk, card):
    desk.log_in(card)
    with desk.stalled("daemon"):
        pass
    desk.expect_undisturbed()


@pytest.mark.agent
@pytest.mark.parametrize("kind", ["piv", "enroller"])
def test_probe_finds_a_swap_that_pcscd_missed(bare_desk, kind):
    bare_desk.configure(f"[cards.{kind}]\nprobe_interval = 0.2\n")
    desk = bare_desk.start_all()
    card = desk.log_in(desk.enrolled(kind))
    seen = len(card.commands)
    wait_for(lambda: len(card.commands) > seen + 3, "probes")
    card.become(Card(kind, "mallory"))
    desk.peer.expect(lost("in-doubt"), stranger_presented(kind))
    desk.expect_locks(("alice", "in-doubt"))


def test_login_does_not_hide_a_swap_from_the_probe(bare_desk):
    bare_desk.configure("[cards.enroller]\nprobe_interval = 3600\n")
    desk = bare_desk.start_all()
    card = desk.log_in(desk.enrolled("enroller"))
    assert desk.peer.authenticate("") == "InvalidPin"  # by now the probe has begun
    card.become(Card("enroller", "mallory"))
    desk.peer.login()
    desk.peer.expect(lost("in-doubt"))


@pytest.mark.agent
def test_card_that_fails_once_on_insertion_is_still_watched_for_its_owner(desk):
    card = desk.enrolled()
    card.tamper = lambda _, response: b"\x6f\x00" if len(card.commands) == 3 else response
    desk.present(card, user="")
    wait_for(lambda: desk.peer.get("Readers")[READER]["user"] == "alice", "identification")
    desk.pull()
    expect_removal(desk)


@pytest.mark.agent
def test_card_that_ignores_the_probe_locks(desk):
    card = desk.log_in(desk.enrolled("enroller"))
    release = threading.Event()
    card.tamper = lambda apdu, response: release.wait() and response
    desk.peer.expect(lost("in-doubt"))
    desk.expect_locks(("alice", "in-doubt"))
    release.set()


@pytest.mark.agent
def test_unrelated_card_in_a_second_reader_is_nobodys_business(desk, card):
    stranger = desk.present(Card(card.kind, "mallory"), slot=1, user="")
    desk.log_in(card)
    desk.pull(1)
    desk.peer.expect(lost("removed", "", SECOND_READER))
    desk.present(stranger, slot=1, user="")
    desk.expect_undisturbed()
    assert stranger.pins_sent == 0


@pytest.mark.agent
def test_pulling_a_card_locks_its_owner_only(desk):
    desk.log_in(desk.enrolled())
    desk.log_in(desk.enrolled(user="bob"), slot=1, user="bob")
    desk.pull(1)
    desk.peer.expect(lost("removed", "bob", SECOND_READER))
    desk.expect_locks(("bob", "removed"))
    desk.expect_undisturbed()


@pytest.mark.agent
def test_spare_card_leaves_without_a_lock_while_the_other_is_authenticated(desk):
    desk.log_in(desk.enrolled())
    desk.present(desk.enrolled(owner="alice's spare"), slot=1)
    desk.pull(1)
    desk.peer.expect(lost("removed", reader=SECOND_READER))
    desk.expect_undisturbed()


@pytest.mark.agent
@pytest.mark.parametrize("how", [scard.SCARD_RESET_CARD, scard.SCARD_UNPOWER_CARD])
def test_reset_by_another_program_does_not_lock(desk, card, how):
    desk.log_in(card)
    probes(card)
    with other_program(leave=how) as handle:
        assert handle
    probes(card)
    assert desk.peer.authenticate(PIN) is None
    desk.expect_undisturbed()


@pytest.mark.agent
def test_exclusive_use_by_another_program_does_not_lock(bare_desk, card):
    bare_desk.configure("[cards.enroller]\nprobe_interval = 0\n")
    desk = bare_desk.start_all()
    desk.log_in(card)
    commands = len(card.commands)
    with other_program(scard.SCARD_SHARE_EXCLUSIVE) as handle:
        assert handle
        assert desk.peer.authenticate(PIN) == "CardBusy"
    assert len(card.commands) == commands
    desk.expect_undisturbed()


def test_probe_keeps_out_exclusive_use_only_while_authenticated(desk):
    def exclusive():
        with other_program(scard.SCARD_SHARE_EXCLUSIVE) as handle:
            return bool(handle)

    card = desk.log_in(desk.enrolled("enroller"))
    probes(card)
    assert not exclusive()
    probes(card)
    assert desk.peer.call("Deauthenticate", "s", "alice") is None
    desk.peer.expect(lost("requested"))
    wait_for(exclusive, "the probe to let go")


@pytest.mark.agent
def test_card_that_was_busy_at_the_start_is_identified_once_it_is_free(bare_desk):
    desk = bare_desk
    desk.start_bus()
    desk.start_pcscd()
    desk.peer = desk.new_peer()
    desk.insert(desk.enrolled())
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        desk.start_daemon()
        desk.start_agent()
        desk.peer.expect(("CardPresented", "", READER))
    wait_for(lambda: desk.peer.get("Readers")[READER]["user"] == "alice", "identification")
    desk.pull()
    expect_removal(desk)


@pytest.mark.agent
def test_killed_pcscd_locks_and_service_resumes_with_it(desk, card):
    desk.log_in(card)
    desk.kill("pcscd")
    desk.peer.expect(lost("pcscd-lost"))
    desk.expect_locks(("alice", "pcscd-lost"))
    assert desk.peer.get("Watching") is False
    assert desk.peer.authenticate(PIN) == "Unavailable"
    desk.start_pcscd()
    desk.log_in(card, again=True)


@pytest.mark.agent
def test_hung_pcscd_locks_and_service_resumes_with_it(bare_desk):
    bare_desk.shorten("pcsc.watcher", BEAT=0.5, SILENCE=3)
    (desk := bare_desk.start_all()).log_in(desk.enrolled())
    with desk.stalled("pcscd"):
        desk.peer.expect(lost("pcscd-lost"))
        desk.expect_locks(("alice", "pcscd-lost"))
    desk.peer.expect(PRESENTED)
    assert desk.peer.is_authenticated() is False


def test_daemon_waits_for_a_pcscd_that_is_not_there_yet(bare_desk):
    desk = bare_desk
    desk.start_bus()
    desk.peer = desk.new_peer()
    desk.start_daemon()
    assert desk.peer.get("Readers") == {}
    desk.start_pcscd()
    desk.log_in(desk.enrolled())


def plug_in_and_log_in(desk, port, card):
    port.plug_in(card)
    desk.peer.expect(presented(card, usb.READER))
    assert desk.peer.authenticate(PIN) is None
    desk.peer.expect(("Authenticated", "alice", usb.READER))


@pytest.mark.agent
def test_usb_token_comes_and_goes_with_its_reader(bare_desk, port):
    desk, card = bare_desk, bare_desk.enrolled()
    for _ in range(2):
        plug_in_and_log_in(desk, port, card)
        port.unplug()
        desk.peer.expect(lost("reader-lost", reader=usb.READER))
        desk.expect_locks(("alice", "reader-lost"))
        wait_for(lambda: len(desk.peer.get("Readers")) == 2, "both slots to go")


@pytest.mark.agent
def test_usb_token_swapped_while_the_daemon_is_stopped_locks(bare_desk, port):
    desk = bare_desk
    plug_in_and_log_in(desk, port, desk.enrolled())
    with desk.stalled("daemon"), Context() as context:
        before = context.cards()
        port.unplug()
        wait_for(lambda: len(context.readers()) == 2, "the reader to go")
        port.plug_in(Card(owner="mallory"))
        assert wait_for(context.cards, "the other token") == before, "the counter gives no sign"
    desk.peer.expect(lost("unwatched", reader=usb.READER))
    desk.expect_locks(("alice", "unwatched"))
