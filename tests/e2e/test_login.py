"""Who gets in, who does not, and what happens to the PIN."""

import threading
from datetime import timedelta

import pytest
from smartcard import scard

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, PIN, WRONG_PIN, Card, is_signing
from tests.support.desk import AUTHENTICATED, READER, SECOND_READER, lost, other_program, presented


def asked_for_pin(card, tries=3):
    return ("Prompt", "enter-pin", tries if card.kind == "piv" else -1)


def holding_signature(signing, release):
    def tamper(apdu, response):
        if is_signing(apdu):
            signing.set()
            release.wait()
        return response

    return tamper


def expect_refusal(desk, reason):
    assert desk.peer.authenticate(PIN) == reason
    assert desk.peer.is_authenticated() is False
    assert desk.peer.signals == []


@pytest.mark.parametrize("key_type", [Key.RSA_2048, Key.RSA_3072, Key.P_256, Key.P_384])
def test_every_piv_key_type_logs_in(desk, key_type):
    card = desk.log_in(desk.enrolled(key_type=key_type))
    assert card.pins_sent == 1


def test_t0_card_logs_in(desk, card):
    card = desk.log_in(desk.enrolled(card.kind, t0=True))
    assert any(apdu[1] == 0xC0 for apdu in card.commands)


def test_no_other_program_inherits_the_pin(desk, card):
    desk.log_in(card)
    wait_for(lambda: not card.applet.pin.verified, "the logout")


@pytest.mark.agent
def test_card_without_the_piv_logout_is_reset_instead(desk):
    card = desk.log_in(desk.enrolled(has_logout=False))
    wait_for(lambda: not card.applet.pin.verified, "the logout")
    desk.expect_undisturbed()


def test_conversation_waits_for_the_right_card(desk, card):
    bystander = desk.new_peer()
    attempt = desk.peer.login(wait=True)
    desk.peer.expect(("Prompt", "insert-card", -1))
    desk.present(Card(owner="mallory"), user="")
    desk.peer.expect(("Prompt", "wrong-card", -1))
    desk.pull()
    desk.peer.expect(lost("removed", ""), ("Prompt", "insert-card", -1))
    desk.present(card)
    desk.peer.expect(asked_for_pin(card))
    assert desk.peer.call("EnterPin", "s", PIN) is None
    assert attempt.result(30) is None
    desk.peer.expect(AUTHENTICATED)
    bystander.expect(
        ("CardPresented", "", READER), lost("removed", ""), presented(card), AUTHENTICATED
    )


def test_wrong_pins_count_down_and_the_last_try_needs_confirmation(desk, card):
    desk.present(card)
    for text in ("2 tries left", "1 try left"):
        assert desk.peer.authenticate(WRONG_PIN) == "WrongPin"
        assert text in desk.peer.error_text
    desk.pull()
    desk.peer.expect(lost("removed", presented(card)[1]))
    desk.present(card)
    assert desk.peer.authenticate(PIN) == "LastTry"

    attempt = desk.peer.login()
    desk.peer.expect(("Prompt", "enter-pin", 1))
    assert desk.peer.call("ConfirmLastTry") == "NotExpected"
    desk.peer.call("EnterPin", "s", WRONG_PIN)
    desk.peer.expect(("Prompt", "last-try", 1))
    assert card.pins_sent == 2
    desk.peer.call("ConfirmLastTry")
    assert attempt.result(30) == "Blocked"
    expect_refusal(desk, "Blocked")
    assert card.pins_sent == 3


def test_simultaneous_wrong_pins_cannot_spend_the_last_try(desk, card):
    desk.present(card)
    calls = [desk.new_peer().start("Authenticate", "ss", "alice", WRONG_PIN) for _ in range(5)]
    assert sorted(call.result(30) for call in calls) == ["LastTry"] * 3 + ["WrongPin"] * 2
    assert card.tries_left == 1


def test_what_cannot_be_a_pin_never_reaches_the_card(desk, card):
    desk.present(card)
    for text in ("", "123", "correct horse battery", "12345\n", "1" * 1000):
        assert desk.peer.authenticate(text) == "InvalidPin"
    assert card.pins_sent == 0


@pytest.mark.agent
def test_wrong_pin_does_not_end_an_earlier_authentication(desk, card):
    desk.log_in(card)
    assert desk.peer.authenticate(WRONG_PIN) == "WrongPin"
    desk.expect_undisturbed()


@pytest.mark.parametrize("back", [True, False])
def test_pin_goes_to_the_card_that_is_in_when_it_is_entered(desk, card, back):
    desk.present(card)
    attempt = desk.peer.login()
    desk.peer.expect(asked_for_pin(card))
    desk.pull()
    desk.peer.expect(lost("removed", presented(card)[1]))
    if back:
        desk.present(card)
    assert desk.peer.call("EnterPin", "s", PIN) is None
    assert (attempt.result(30), card.pins_sent) == ((None, 1) if back else ("CardRemoved", 0))


@pytest.mark.agent
def test_removal_during_the_logout_ends_the_login(desk, card):
    def leave_after_signing(apdu, response):
        if is_signing(card.commands[-2]):
            desk.pull(wait=False)
        return response

    desk.present(card)
    card.tamper = leave_after_signing
    assert desk.peer.authenticate(PIN) in (None, "CardRemoved")
    desk.expect_locks(("alice", "removed"))
    assert desk.peer.is_authenticated() is False


def test_pin_does_not_go_to_a_piv_card_that_was_swapped_in_unseen(desk):
    card = desk.present(desk.enrolled())
    attempt = desk.peer.login()
    desk.peer.expect(asked_for_pin(card))
    card.become(Card(owner="mallory"))
    desk.peer.call("EnterPin", "s", PIN)
    assert attempt.result(30) == "CardRemoved"
    desk.peer.expect(lost("in-doubt"), ("CardPresented", "", READER))
    assert card.pins_sent == 0


def test_copied_certificate_with_another_key_is_refused(desk, card):
    desk.present(Card(card.kind, "mallory", certificate=card.certificate))
    expect_refusal(desk, "BadSignature")


@pytest.mark.agent
def test_replayed_response_is_refused(desk, card):
    recorded = {}
    card.tamper = lambda apdu, response: (
        recorded.setdefault("signature", response) if is_signing(apdu) else response
    )
    desk.log_in(card)
    desk.peer.call("Deauthenticate", "s", "alice")
    desk.peer.expect(lost("requested"))
    desk.expect_locks(("alice", "requested"))
    expect_refusal(desk, "BadSignature")


def test_certificate_that_expired_after_enrolment_is_refused(desk, card):
    expired = CA.issue("alice", card.key, lifetime=timedelta(days=-1))
    card = desk.present(desk.enrolled(card.kind, certificate=expired))
    expect_refusal(desk, "Expired")
    assert card.pins_sent == (card.kind == "enroller"), "a PIV card is checked before the PIN"


def test_every_login_validates_against_the_files_as_they_are_now(desk, card):
    desk.log_in(card)
    (desk.directory / "ca.pem").write_bytes(Issuer("Test CA").pem)
    assert desk.peer.authenticate(PIN) == "Untrusted"


def test_someone_elses_card_is_refused(desk, card):
    desk.present(desk.enrolled(card.kind, "bob"), user="bob")
    expect_refusal(desk, "WrongCard")


def test_pin_of_a_piv_owner_does_not_go_to_an_enroller_card(desk):
    desk.enrolled("piv")
    card = desk.present(desk.enrolled("enroller", "bob"))
    expect_refusal(desk, "WrongCard")
    assert card.pins_sent == 0


def test_blocked_card_is_passed_over_for_the_spare(desk):
    blocked = desk.present(desk.enrolled())
    blocked.applet.pin.failures = 3
    desk.present(desk.enrolled(owner="alice's spare"), slot=1)
    assert desk.peer.authenticate(PIN) is None
    desk.peer.expect(("Authenticated", "alice", SECOND_READER))


def test_refusals_without_a_card(desk):
    assert desk.peer.authenticate(PIN) == "NotEnrolled"
    assert desk.peer.authenticate(PIN, "nobody-here") == "UnknownUser"
    desk.enrolled()
    assert desk.peer.authenticate(PIN) == "NoCard"


@pytest.mark.agent
def test_damaged_enrolment_is_named_still_locks_and_stops_nobody_else(desk):
    card = desk.enrolled()
    path = desk.directory / f"state/enrollments/alice/{card.fingerprint}.json"
    path.write_text("{")
    desk.present(card)
    expect_refusal(desk, "BadSetup")
    assert str(path) in desk.peer.error_text
    desk.log_in(desk.enrolled(user="bob"), slot=1, user="bob")
    desk.pull()
    desk.expect_locks(("alice", "removed"))
    assert path.read_text() == "{"


def test_cancelled_attempt_keeps_back_a_pin_that_waits_for_the_card(desk, card):
    desk.present(card)
    attempt = desk.peer.login()
    desk.peer.expect(asked_for_pin(card))
    with other_program() as handle:
        scard.SCardBeginTransaction(handle)
        desk.peer.call("EnterPin", "s", WRONG_PIN)
        assert desk.peer.call("Cancel") is None
        assert attempt.result(30) == "Cancelled"
    assert desk.peer.authenticate(PIN) is None
    assert card.pins_sent == 1


def test_caller_that_disappears_cancels_its_attempt(desk, card):
    signing, gone = threading.Event(), threading.Event()

    desk.present(card)
    card.tamper = holding_signature(signing, gone)
    caller = desk.new_peer()
    caller.start("Authenticate", "ss", "alice", PIN)
    assert signing.wait(30)
    caller.close()
    (refusal,) = wait_for(lambda: desk.events("daemon", "refused"), "the refusal")
    assert refusal["reason"] == "Cancelled"
    gone.set()
    assert desk.peer.authenticate(WRONG_PIN) == "WrongPin"  # so the first one's work is over
    assert desk.peer.is_authenticated() is False


def test_unenrolling_takes_effect_while_the_card_is_signing(desk, card):
    signing, unenrolled = threading.Event(), threading.Event()
    desk.present(card)
    card.tamper = holding_signature(signing, unenrolled)
    attempt = desk.peer.start("Authenticate", "ss", "alice", PIN)
    assert signing.wait(30)
    assert desk.run("unenroll", "alice").returncode == 0
    unenrolled.set()
    assert attempt.result(30) == "WrongCard"
    assert desk.peer.signals == []


def test_of_two_anonymous_cards_the_one_inserted_last_gets_the_pin(desk):
    earlier = desk.present(desk.enrolled("enroller", "bob"))
    desk.log_in(desk.enrolled("enroller"), slot=1)
    assert earlier.pins_sent == 0


def test_attempt_left_at_the_prompt_keeps_nobody_out(desk, card):
    desk.present(card)
    idler = desk.new_peer()
    idler.login()
    idler.expect(asked_for_pin(card))
    assert desk.peer.call("EnterPin", "s", PIN) == "NotExpected"
    assert desk.peer.call("Cancel") == "NotExpected"
    assert desk.peer.authenticate(PIN) is None


@pytest.mark.agent
def test_stuck_card_delays_neither_another_login_nor_a_lock(desk):
    release = threading.Event()
    stuck = desk.present(desk.enrolled(user="bob"), slot=1, user="bob")
    stuck.tamper = lambda apdu, response: release.wait() and response
    commands = len(stuck.commands)
    attempt = desk.new_peer().start("Authenticate", "ss", "bob", PIN)
    wait_for(lambda: len(stuck.commands) > commands, "the card to get stuck")
    desk.log_in(desk.enrolled())
    desk.expect_undisturbed()
    release.set()
    assert attempt.result(30) is None


@pytest.mark.agent
def test_each_authentication_refusal_and_lock_is_audited_once(desk):
    desk.present(desk.enrolled())
    desk.peer.authenticate(WRONG_PIN)
    desk.peer.authenticate(PIN)
    desk.peer.authenticate("alice", user=PIN)  # swapped by mistake
    desk.pull()
    (locked,) = wait_for(lambda: desk.events("agent", "locked"), "the lock")
    (loss,) = wait_for(lambda: desk.events("daemon", "unauthenticated"), "the loss")
    (granted,) = desk.events("daemon", "authenticated")
    wrong, unknown = desk.events("daemon", "refused")
    assert (granted["user"], granted["reader"], granted["caller_uid"]) == ("alice", READER, 0)
    assert (wrong["user"], wrong["reason"]) == ("alice", "WrongPin")
    assert (unknown["user"], unknown["reason"]) == ("", "UnknownUser")
    assert (locked["user"], locked["reason"], loss["reason"]) == ("alice", "removed", "removed")
    assert all(event["audit"] for event in (granted, wrong, locked, loss))
