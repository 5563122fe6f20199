"""The prompt never blocks a card, leaks a PIN or picks the wrong token. All through real PAM."""

import json
import shutil
import subprocess
import sys
import tarfile
import time
from io import BytesIO

import pytest
from smartcard import scard

from handlerd.demo.stack import wait_for
from handlerd.virtual.pkcs15 import Belgian
from tests.e2e.test_kinds import owners
from tests.e2e.test_pkcs11 import with_modules
from tests.e2e.test_prompt import ANY_PROMPT, CARD_ONLY, PROMPT
from tests.support.cac import OPENSC
from tests.support.cards import CA, PIN, WRONG_PIN, Card, openpgp_card, pkcs15_card, pkcs15_key
from tests.support.desk import other_program
from tests.support.pam import ROOT, Pam, passwords_tried, with_password
from tests.support.pki import RULE, crl, upn
from tests.support.remote import WATCHED

LONG_PIN = "a long PIN, this"


def enrol(desk, card, *options, pin=PIN, slot=0):
    desk.insert(card, slot)
    wait_for(lambda: desk.peer.get("Readers")[desk.readers[slot]]["state"] == "present", "the card")
    options += ("--trust-self-signed",) * (card.kind == "openpgp")
    options += "--pin-stdin", "--reader", desk.readers[slot]
    done = desk.run("enroll", "alice", *options, stdin=pin)
    assert done.returncode == 0, done.stderr
    card.commands.clear()
    return card


def locker(desk, password="my own password", **how):
    stack, pam = with_password(desk, password) + "auth optional pam_permit.so\n", Pam()
    return lambda: pam(stack=stack, steps=("authenticate", "setcred"), **how)


def never_prompt_before_the_card_has_answered(desk):
    desk.shorten("machine.login.attempt", _FOR_A_PROMPT=30)
    desk.kill("daemon")
    desk.start_daemon()


def test_password_that_ends_in_yes(desk):
    card, unlock = enrol(desk, openpgp_card()), locker(desk, "the horse says yes")
    for _ in range(3):
        assert unlock().answer(PROMPT, "the horse says yes").code == "SUCCESS"
    assert card.pins_sent == 0


@pytest.fixture
def belgian(remote):
    with_modules(remote, OPENSC, more=RULE).start_all()
    remote.insert(card := pkcs15_card(Belgian, pkcs15_key(upn("alice@example.com"))))
    assert owners(remote) == ["alice"]
    return card


def test_password_with_letters_beside_a_belgian_card(remote, belgian):
    unlock = locker(remote, "hunter22")
    assert unlock().answer(PROMPT, "hunter22").code == "SUCCESS"
    assert unlock().answer(PROMPT, PIN).code == "SUCCESS"
    assert (belgian.pins_sent, passwords_tried(remote)) == (1, ["hunter22"])


def test_card_that_gives_no_count_keeps_its_last_try_across_a_restart(remote, belgian):
    unlock = locker(remote)
    for _ in range(2):
        assert unlock().answer(ANY_PROMPT, WRONG_PIN).code == "AUTH_ERR"
    remote.kill("daemon")
    remote.start_daemon()
    talk = unlock().answer(ANY_PROMPT, PIN).expect("Type yes to send")
    assert belgian.tries_left == 1
    assert talk.answer("Type yes to send", "yes").code == "SUCCESS"


def test_password_of_digits_that_has_opened_once_costs_one_try_at_most(desk):
    card, unlock = desk.enrolled(), locker(desk, "24682468")
    assert unlock().answer(PROMPT, "24682468").code == "SUCCESS"
    desk.present(card)
    for _ in range(3):
        assert unlock().answer(ANY_PROMPT, "24682468").code == "SUCCESS"
    assert card.tries_left == 2


def test_long_pin_when_the_prompt_was_up_before_the_card(desk):
    card = enrol(desk, openpgp_card(pin=LONG_PIN), pin=LONG_PIN)
    desk.pull()
    desk.kill("daemon")
    shutil.rmtree(desk.directory / "state/history")  # as for a card that has not logged in here
    desk.start_daemon()
    talk = locker(desk)().expect(PROMPT)
    desk.insert(card)
    assert (talk.answer(PROMPT, LONG_PIN).code, passwords_tried(desk)) == ("SUCCESS", [])


@pytest.mark.parametrize("known", [True, False])
def test_pin_with_letters_waits_for_a_busy_card(desk, known):
    if known:
        enrol(desk, Card(pin="letters"), pin="letters")
    else:
        desk.present(desk.enrolled(pin="letters"))
    desk.kill("daemon")
    argv = [sys.executable, "-m", "handlerd", "run", "--trace"]
    desk.start("daemon", argv, lambda: "serving" in desk.log("daemon"))
    talk = locker(desk)().expect(PROMPT)
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        talk.answer(PROMPT, "letters")
        wait_for(lambda: desk.log("daemon").count("Sharing violation") > 2, "a few tries")
    assert (talk.code, passwords_tried(desk)) == ("SUCCESS", [])


def test_one_key_on_two_tokens_with_different_kinds_of_pin(desk):
    daily = enrol(desk, openpgp_card(pin="letters", serial=1), "--name", "Daily", pin="letters")
    desk.pull()
    enrol(desk, openpgp_card(serial=2), "--name", "Spare")
    desk.pull()
    desk.insert(daily)
    assert locker(desk)().answer(PROMPT, "letters").code == "SUCCESS"
    assert desk.run("enrollments", "alice", "--names").stdout.split() == ["Daily", "Spare"]


@pytest.mark.agent
@pytest.mark.parametrize("spares_pin", [PIN, "99999999"])
def test_spare_beside_the_token_in_use(desk, spares_pin):
    never_prompt_before_the_card_has_answered(desk)
    spare = enrol(
        desk, Card(owner="spare", pin=spares_pin), "--name", "Spare", pin=spares_pin, slot=1
    )
    desk.pull(1)
    enrol(desk, Card(), "--name", "Blue key")
    unlock = locker(desk)
    assert unlock().answer(PROMPT, PIN).code == "SUCCESS"
    desk.insert(spare, 1)
    wait_for(lambda: desk.peer.get("Cards")[desk.readers[1]].get("name"), "the spare")
    assert (unlock().answer("Blue key PIN", PIN).code, spare.pins_sent) == ("SUCCESS", 0)
    desk.pull()
    desk.expect_locks(("alice", "removed"), ("alice", "removed"))


@pytest.fixture
def two_tokens(desk):
    never_prompt_before_the_card_has_answered(desk)
    blue = enrol(desk, Card(), "--name", "Blue key")
    spare = Card(owner="spare", pin="99999999")
    return blue, enrol(desk, spare, "--name", "Spare", pin="99999999", slot=1)


def test_token_that_the_prompt_named_gets_the_pin_and_is_in_use_after_a_restart(desk, two_tokens):
    unlock = locker(desk)
    assert unlock().answer("Blue key PIN", PIN).code == "SUCCESS"
    desk.wait_for_logout()
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        talk = unlock().expect("Spare PIN")
    assert talk.answer("Spare PIN", "99999999").code == "SUCCESS"
    desk.wait_for_logout(1)
    desk.kill("daemon")
    desk.start_daemon()
    assert desk.peer.authenticate("99999999") is None
    assert [card.pins_sent for card in two_tokens] == [1, 2]


def test_only_text_that_was_passed_on_is_learned_as_the_password(desk):
    card, unlock = desk.enrolled(), locker(desk, "24682468", service="swaylock")
    assert locker(desk, "24682468")().answer(PROMPT, "24682468").code == "SUCCESS"
    assert unlock().answer(PROMPT, "a typo").code != "SUCCESS"
    desk.peer.call("LoginCompleted", "ssb", "alice", "swaylock", False)  # as swaylock would
    desk.present(card)
    assert unlock().answer(PROMPT, "24682468").code == "SUCCESS"


def test_password_costs_one_try_although_no_login_is_reported(desk):
    """polkit's helper does not call pam_setcred."""
    card, stack = desk.present(desk.enrolled()), with_password(desk, "hunter22")
    for _ in range(3):
        assert Pam()(stack=stack).answer(ANY_PROMPT, "hunter22").code == "SUCCESS"
    assert card.pins_sent == 1


def test_pin_with_the_shape_of_the_password_is_not_passed_on_after_a_restart(desk):
    unlock = locker(desk, "hunter22")
    card = enrol(desk, Card(pin="Pin4card"), pin="Pin4card")
    desk.pull()
    assert unlock().answer(PROMPT, "hunter22").code == "SUCCESS"
    desk.kill("daemon")
    desk.start_daemon()
    card.applet.pin.failures = 2
    desk.insert(card)
    talk = unlock().answer(ANY_PROMPT, "Pin4card")
    assert talk.answer("Password: ", "hunter22").code == "SUCCESS"
    assert unlock().answer(ANY_PROMPT, "Pin4card yes").code == "SUCCESS"
    assert passwords_tried(desk) == ["hunter22"] * 2


def test_token_is_known_by_its_name(desk):
    enrol(desk, Card(serial=4711))
    assert "4711" in json.loads(desk.run("enrollments", "--json").stdout)[0]["name"]
    for bad in (" ", "x" * 41, "\x1b[2J"):
        assert "--name: expected" in desk.run("enroll", "alice", "--name", bad).stderr
    for options in (("--name", "Büro $(key)"), ()):
        assert desk.run("enroll", "alice", "--pin-stdin", *options, stdin=PIN).returncode == 0
        assert "Büro $(key)" in desk.run("enrollments").stdout
    assert "Büro $(key)" in desk.run("status").stdout
    assert desk.run("unenroll", "alice", "büro $(key)").returncode == 0
    assert desk.run("enrollments", "--json").stdout.strip() == "[]"


def test_status_shows_the_tries_and_sends_the_card_nothing(desk):
    card, unlock = desk.present(desk.enrolled()), locker(desk)
    for text, shown in (
        (WRONG_PIN, "2 tries"),
        (WRONG_PIN, "1 try"),
        (f"{WRONG_PIN} yes", "blocked"),
    ):
        assert unlock().answer(ANY_PROMPT, text).code != "SUCCESS"
        desk.wait_for_logout()
        sent = len(card.commands)
        assert (shown in desk.run("status").stdout, len(card.commands)) == (True, sent)


def test_gnome_is_told_no_maxtries_and_hears_the_reason_again(desk):
    desk.present(card := desk.enrolled())
    unlock = locker(desk, service="gdm-password")
    assert unlock().answer(PROMPT, WRONG_PIN).code == "AUTH_ERR"
    talk = unlock().expect(ANY_PROMPT)
    card.applet.pin.failures = 3
    assert (talk.answer(ANY_PROMPT, PIN).code, "Wrong PIN" in talk.shown) == ("AUTH_ERR", True)


def test_login_looks_the_owner_up_twice(desk):
    desk.kill("daemon")
    desk.start_daemon(
        "import handlerd.trust.accounts.lookup as m; real = m.look_up\n"
        "m.look_up = lambda *a: print('looked up', flush=True) or real(*a)"
    )
    desk.present(desk.enrolled())
    before = desk.log("daemon").count("looked up")
    assert locker(desk)().answer(PROMPT, PIN).code == "SUCCESS"
    assert desk.log("daemon").count("looked up") == before + 2


def test_card_only_stack_does_not_fail_at_once_without_having_asked(desk):
    desk.kill("daemon")
    pam, start = Pam(), time.monotonic()
    assert pam(stack=CARD_ONLY).code == "AUTH_ERR"
    assert time.monotonic() - start > 0.2


def test_pin_works_beside_eight_forgotten_prompts(desk):
    desk.present(desk.enrolled())
    unlock = locker(desk)
    forgotten = [unlock().expect(PROMPT) for _ in range(8)]
    assert unlock().answer(PROMPT, PIN).code == "SUCCESS"
    assert forgotten[-1].answer(PROMPT, PIN).code == "SUCCESS"
    assert forgotten[0].answer(PROMPT, PIN).code != "SUCCESS"
    assert PIN not in passwords_tried(desk)
    assert all(talk.code for talk in forgotten[1:-1])


def test_card_that_is_revoked_while_the_pinpad_asks(remote):
    (crls := remote.directory / "ca.crl").write_bytes(crl(CA))
    remote.configure(f'[trust]\ncrl_files = ["{crls}"]\n')
    remote.token.equip(WATCHED)
    card = remote.start_all().present(remote.enrolled())
    talk = Pam()()
    wait_for(lambda: remote.token.keypad.display, "the keypad")
    crls.write_bytes(crl(CA, card.certificate))
    remote.token.type(PIN)
    assert (talk.code, "revoked" in talk.shown) == ("AUTH_ERR", True)
    assert remote.peer.is_authenticated() is False


@pytest.mark.parametrize("release", ["24ac2b4", "7f9e519"])
def test_module_works_with_a_released_daemon(desk, release):
    argv = ["git", "-c", "safe.directory=*", "archive", release, "handlerd"]
    if (old := subprocess.run(argv, cwd=ROOT, capture_output=True)).returncode:
        pytest.skip("needs the git history")
    with tarfile.open(fileobj=BytesIO(old.stdout)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # newer than Debian 12
        archive.extractall(desk.directory / "old")
    card = desk.enrolled()
    desk.kill("daemon")
    argv = ["env", "-C", desk.directory / "old", sys.executable, "-m", "handlerd", "run"]
    desk.start("daemon", argv, lambda: "serving" in desk.log("daemon"))
    desk.present(card)
    assert desk.peer.call("GetTokenNames", "s", "alice").endswith("UnknownMethod")
    assert Pam()(stack=CARD_ONLY).answer("PIN", PIN).code == "SUCCESS"
    talk = locker(desk)().answer("PIN", "my own password")
    assert talk.answer("Password: ", "my own password").code == "SUCCESS"
