"""A card that leaves locks its owner, also when it could not be read or looked up."""

import json
import shutil
import threading
from contextlib import contextmanager
from datetime import timedelta

import pytest
from smartcard import scard

from handlerd.demo.stack import wait_for
from handlerd.trust.certificates import to_der
from handlerd.virtual.chip import Chip
from tests.support import usb
from tests.support.cards import CA, PIN, Card
from tests.support.desk import READER, lost, other_program
from tests.support.directory import account_missing, name_services
from tests.support.pki import RULE, upn

FAULTS = {"no status": b"\x00", "chip failure": b"\x6f\x00", "garbage": b"\x53\x01\x70\x90\x00"}


def wait_for_owner(desk, user="alice", reader=READER, profile="piv"):
    expected = {"state": "present", "user": user, "profile": profile}
    wait_for(lambda: desk.peer.get("Readers").get(reader) == expected, str(expected))


def expect_pull_to_lock(desk, user="alice", slot=0):
    desk.pull(slot, wait=False)
    desk.expect_locks((user, "removed"))


def expect_pull_to_lock_nobody(desk):
    desk.peer.forget()
    desk.pull()
    wait_for(lambda: lost("removed", "") in desk.peer.signals, "the removal of nobody's card")


def use_once(desk, card):
    desk.insert(card)
    wait_for_owner(desk)
    expect_pull_to_lock(desk)
    desk.wait_for_card(0, False)
    return card


def failing(card, answer=FAULTS["chip failure"]):
    selects = answer == FAULTS["garbage"]
    card.tamper = lambda apdu, real: real if selects and apdu[1] == 0xA4 else answer
    return card


def mend(card):
    card.tamper = lambda _, answer: answer


def restart_daemon(desk, reboot=False):
    desk.processes["daemon"].terminate()
    desk.processes["daemon"].wait()
    if reboot:
        desk.kill("agent")
        shutil.rmtree(desk.directory / "run")
        desk.start_agent()
    attached = len(desk.events("agent", "following the daemon"))
    desk.start_daemon()
    wait_for(lambda: desk.events("agent", "following the daemon")[attached:], "the agent")


@contextmanager
def gpg_holding(reader):
    """Like scdaemon, it keeps the card to itself until the card leaves."""
    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_SYSTEM)
    share, protocols = scard.SCARD_SHARE_EXCLUSIVE, scard.SCARD_PROTOCOL_ANY
    wait_for(lambda: scard.SCardConnect(context, reader, share, protocols)[0] == 0, "the card")
    yield
    scard.SCardReleaseContext(context)


@pytest.mark.agent
@pytest.mark.parametrize("reboot", [False, True])
def test_usb_token_that_gpg_holds_locks_after_a_restart(bare_desk, port, reboot):
    desk = bare_desk
    port.plug_in(desk.enrolled())
    wait_for_owner(desk, reader=usb.READER)
    with gpg_holding(usb.READER):
        restart_daemon(desk, reboot)
        wait_for_owner(desk, reader=usb.READER, profile="")
        status = desk.run("status").stdout
        assert "is only presumed to belong to alice" in status
        assert "Another program is using the card" in status
        assert "is only presumed to belong to alice" in desk.run("doctor", "alice").stdout
        assert desk.peer.authenticate(PIN) == "CardBusy"
        port.unplug()
        wait_for(lambda: ("alice", "reader-lost") in desk.locks(), "the lock")


@pytest.mark.agent
@pytest.mark.parametrize("fault", FAULTS)
def test_card_that_fails_at_first_is_read_once_it_works(desk, fault):
    card = desk.present(failing(desk.enrolled(), FAULTS[fault]), user="")
    wait_for(lambda: len(card.commands) > 16, "many tries")
    assert "locks for nobody" in desk.run("status").stdout
    mend(card)
    wait_for_owner(desk)
    expect_pull_to_lock(desk)


@pytest.mark.agent
@pytest.mark.parametrize("fault", FAULTS)
def test_card_that_never_works_locks_whoever_last_had_one_like_it(desk, fault):
    card = use_once(desk, desk.enrolled())
    desk.insert(failing(card, FAULTS[fault]))
    wait_for_owner(desk, profile="")
    assert desk.peer.authenticate(PIN) == "CardError"
    assert card.pins_sent == 0
    expect_pull_to_lock(desk)


@pytest.mark.agent
def test_card_that_is_pulled_before_it_answers_locks(remote):
    card, release = use_once(remote.start_all(), remote.enrolled()), threading.Event()
    card.commands.clear()
    card.tamper = lambda _, answer: release.wait(60) and answer
    remote.insert(card)
    wait_for(lambda: card.commands, "the first command")
    expect_pull_to_lock(remote)
    release.set()


@pytest.mark.agent
def test_enroller_card_locks_its_last_owner_before_the_pin(desk):
    card = desk.log_in(desk.enrolled("enroller"))
    expect_pull_to_lock(desk)
    desk.wait_for_card(0, False)
    desk.insert(card)
    wait_for_owner(desk, profile="enroller")
    assert desk.peer.is_authenticated() is False
    expect_pull_to_lock(desk)


@pytest.mark.agent
def test_strangers_card_and_a_sim_lock_nobody_although_they_look_the_same(desk):
    card = use_once(desk, desk.enrolled())
    for other, why in ((Card(owner="mallory"), "not enrolled"), (Chip(atr=card.atr), "neither")):
        desk.insert(other)
        wait_for(lambda why=why: why in desk.run("status").stdout, "the reason")
        (warning,) = json.loads(desk.run("status", "--json").stdout)["warnings"]
        assert (warning["ownership"], warning["users"]) == ("nobodys", [])
        expect_pull_to_lock_nobody(desk)


def test_unreadable_card_is_not_presumed_for_someone_whose_card_is_elsewhere(desk):
    desk.present(desk.enrolled(), slot=1)
    desk.present(failing(Card(owner="mallory")), user="")
    expect_pull_to_lock_nobody(desk)


@pytest.mark.agent
def test_unenrolling_the_last_card_ends_the_presumption(desk):
    card = use_once(desk, desk.enrolled())
    desk.insert(failing(card))
    wait_for_owner(desk, profile="")
    assert desk.run("unenroll", "alice").returncode == 0
    expect_pull_to_lock_nobody(desk)


@pytest.mark.agent
@pytest.mark.parametrize("answer", [b"", FAULTS["no status"], FAULTS["chip failure"]])
def test_token_that_lost_its_power_is_reset_although_a_browser_is_connected(remote, answer):
    """A real reader passes an empty answer on as a transmit error; vpcd would drop the card."""
    card, resets = remote.start_all().log_in(remote.enrolled()), []
    with other_program(reader=remote.readers[0]):
        card.reset = lambda: (resets.append(1), mend(card), card.chip.reset())
        failing(card, answer)
        restart_daemon(remote)
        wait_for_owner(remote, reader=remote.readers[0])
        assert remote.peer.authenticate(PIN) is None
        assert len(resets) == 1
    remote.pull()
    wait_for(lambda: ("alice", "removed") in remote.locks(), "the lock")


def test_card_that_stays_broken_is_reset_once_only(desk):
    card, resets = failing(desk.enrolled()), []
    desk.present(card, user="")
    with other_program():  # or pcscd would power it down between the tries
        wait_for(lambda: len(card.commands) > 8, "the reset")
        card.reset = lambda: resets.append(1)
        wait_for(lambda: len(card.commands) > 24, "more tries")
        assert resets == []


@pytest.fixture(params=["files", "files sss"])
def fleet(bare_desk, request):
    bare_desk.configure(RULE)
    bare_desk.card = Card(certificate=CA.issue("A", Card().key, upn("alice@example.com")))
    bare_desk.has_directory = "sss" in request.param
    with name_services(bare_desk.directory, request.param):
        yield bare_desk.start_all()


@pytest.mark.agent
def test_mapped_card_gets_its_owner_when_the_directory_is_back(fleet):
    with account_missing("alice"):
        fleet.present(fleet.card, user="alice" if fleet.has_directory else "")
        assert "names the account alice, which cannot be found" in fleet.run("status").stdout
        commands = len(fleet.card.commands)
    wait_for(lambda: fleet.peer.get("Cards")[READER]["ownership"] == "known", "the owner")
    assert len(fleet.card.commands) == commands
    expect_pull_to_lock(fleet)


@pytest.mark.agent
def test_mapped_card_locks_at_a_boot_before_the_directory(fleet):
    use_once(fleet, fleet.card)
    with account_missing("alice"):
        restart_daemon(fleet, reboot=True)
        fleet.insert(fleet.card)
        wait_for_owner(fleet)
        expect_pull_to_lock(fleet)


@pytest.mark.agent
def test_directory_that_goes_down_disowns_nobody(fleet):
    fleet.log_in(fleet.card)
    with account_missing("alice"):
        assert fleet.peer.call("RefreshEnrollments") is None
        fleet.expect_undisturbed()


@pytest.mark.agent
def test_card_locks_while_the_enrolments_cannot_be_read(desk):
    card, store = use_once(desk, desk.enrolled()), desk.directory / "state/enrollments"
    store.rename(kept := store.with_name("kept"))
    store.symlink_to(store.name)  # an error that root gets too
    desk.insert(card)
    wait_for_owner(desk)
    assert desk.peer.get("Cards")[READER]["ownership"] == "presumed"
    store.unlink()
    kept.rename(store)
    wait_for(lambda: desk.peer.get("Cards")[READER]["ownership"] == "known", "the owner")
    expect_pull_to_lock(desk)


@pytest.mark.agent
def test_damaged_history_is_reported_and_replaced(desk):
    card, history = use_once(desk, desk.enrolled()), desk.directory / "state/history/cards.json"
    wait_for(history.exists, "the history")
    history.write_text('{"format": 1, "cards": [{"model": 5}]}')
    restart_daemon(desk)
    assert "damaged record" in desk.log("daemon")
    use_once(desk, card)
    wait_for(lambda: card.fingerprint in history.read_text(), "the new history")


@pytest.mark.agent
def test_renewed_certificate_locks_and_the_login_says_to_enrol_again(desk):
    desk.enrolled()
    renewed = desk.present(Card())
    assert (desk.peer.authenticate(PIN), renewed.pins_sent) == ("Untrusted", 0)
    assert "sudo handlerd enroll alice" in desk.peer.error_text
    assert "sudo handlerd enroll alice" in desk.run("status").stdout
    assert "its key is enrolled for alice" in desk.run("explain").stdout
    expect_pull_to_lock(desk)
    desk.wait_for_card(0, False)
    desk.insert(renewed)
    assert desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).returncode == 0
    assert desk.peer.authenticate(PIN) is None


@pytest.mark.agent
def test_certificate_that_is_renewed_while_the_card_is_in_locks_nothing(desk):
    card = desk.log_in(desk.enrolled())
    card.applet.certificate = to_der(Card().certificate)
    assert desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).returncode == 0
    assert desk.peer.authenticate(PIN) is None
    desk.expect_undisturbed()


@pytest.mark.agent
def test_empty_card_that_gets_a_key_and_is_enrolled_locks_without_a_reinsertion(desk):
    card = Card()
    certificate, card.applet.certificate = card.applet.certificate, None
    desk.present(card, user="")
    card.applet.certificate = certificate
    assert desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).returncode == 0
    expect_pull_to_lock(desk)


@pytest.mark.parametrize(("days", "warned"), [(13, True), (15, False)])
def test_login_warns_in_the_last_14_days(desk, card, days, warned):
    certificate = CA.issue("alice", card.key, lifetime=timedelta(days=days))
    desk.present(desk.enrolled(card.kind, certificate=certificate))
    done = desk.run("login", "alice", "--pin-stdin", stdin=PIN)
    warning = f"expires on {certificate.not_valid_after_utc:%Y-%m-%d}"
    assert (done.returncode, warning in done.stderr) == (0, warned)
    desk.peer.forget()
    desk.peer.login()
    wait_for(lambda: "enter-pin" in str(desk.peer.signals), "the prompt")
    assert (("Prompt", "notice", -1) in desk.peer.signals) == warned


@pytest.mark.agent
@pytest.mark.parametrize("status", ["6985", "6999"])
def test_one_unclear_answer_to_select_does_not_make_the_card_nobodys(desk, status):
    card, answers = desk.enrolled(), [bytes.fromhex(status)] * 2  # for its first two applets
    card.tamper = lambda apdu, real: answers.pop() if apdu[1] == 0xA4 and answers else real
    desk.insert(card)
    wait_for_owner(desk)
    expect_pull_to_lock(desk)


@pytest.mark.agent
def test_presumption_returns_when_the_spare_has_left(desk):
    card, spare = use_once(desk, desk.enrolled()), desk.enrolled(owner="spare")
    desk.insert(failing(card))
    wait_for_owner(desk, profile="")
    desk.insert(spare, slot=1)
    wait_for_owner(desk, user="", profile="")
    expect_pull_to_lock(desk, slot=1)
    wait_for_owner(desk, profile="")
    expect_pull_to_lock(desk)


def test_loss_says_whether_its_owner_was_only_presumed(desk):
    desk.present(card := desk.enrolled())
    assert desk.peer.get("Presumed") == {}
    desk.pull()
    desk.peer.expect(lost("removed"))
    assert desk.peer.get("PresumedLosses") == []
    desk.present(failing(card))
    assert desk.peer.get("Presumed") == {READER: ["alice"]}
    desk.pull()
    desk.peer.expect(lost("removed"))
    assert desk.peer.get("PresumedLosses") == ["alice"]


def test_card_that_is_in_upside_down_is_not_reported_as_no_card(desk):
    desk.enrolled()
    desk.insert(Chip(atr=bytes(64)), wait=False)  # too long, so pcscd takes the card for mute
    wait_for(lambda: "right way up" in desk.run("status").stdout, "the advice")
    assert (desk.peer.authenticate(PIN), "right way up" in desk.peer.error_text) == ("NoCard", True)
    assert "right way up" in desk.run("doctor", "alice").stdout
    assert "right way up" in desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).stderr
