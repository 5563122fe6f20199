"""One prompt for the PIN or the password, in the order in which people really do things."""

import os
import re
import signal
import sys
import threading
from pathlib import Path

import pytest
from smartcard import scard

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from tests.e2e.test_restarts import start_faulty_daemon
from tests.support import ACCOUNTS
from tests.support.cards import PIN, WRONG_PIN, Card
from tests.support.desk import READER, lost, other_program
from tests.support.pam import ROOT, Pam, password_module, passwords_tried, profile, with_password
from tests.support.remote import WATCHED

PROMPT, PASSWORD = "PIN or password: ", "hunter22"  # which could be a YubiKey's PIN
ANY_PROMPT = " or "
# For everyone, as this namespace has no group for it.
CARD_ONLY = profile("handlerd-card-only").split("\n", 2)[2]


@pytest.fixture
def pam():
    return Pam()


@pytest.fixture
def unlock(bare_desk, pam):
    """Starts the shipped profile with a password module behind it."""
    stack = with_password(bare_desk, PASSWORD)
    return lambda **how: pam(stack=stack, **how)


def enrol(desk, **options):
    """With the real command, which learns the kind of PIN."""
    card = desk.present(Card(**options), user="")
    assert desk.run("enroll", "alice", "--pin-stdin", stdin=options.get("pin", PIN)).returncode == 0
    card.commands.clear()
    return card


def test_screen_is_woken_before_the_card_goes_in(desk, unlock, card):
    talk = unlock().expect(PROMPT)
    desk.insert(card)
    assert talk.answer(PROMPT, PIN).code == "SUCCESS"
    assert (passwords_tried(desk), card.pins_sent) == ([], 1)


@pytest.mark.parametrize("module", ["plain", "released"])
def test_card_is_reseated_at_the_prompt(desk, card, module):
    desk.present(card)
    talk = Pam(module)().expect("PIN")
    desk.pull()
    desk.insert(card)
    wait_for(lambda: desk.peer.get("Readers")[READER]["state"] == "present", "the card")
    assert talk.answer("PIN", PIN).code == "SUCCESS"


def test_machine_sleeps_at_the_prompt(desk, unlock):
    flag = desk.directory / "slept"
    clock = f"lambda: 60 * os.path.exists('{flag}')"
    start_faulty_daemon(desk, f"import os, handlerd.pcsc.watcher as w; w._time_asleep = {clock}")
    desk.present(desk.enrolled())
    talk = unlock().expect(PROMPT)
    flag.touch()
    desk.peer.expect(lost("sleep"))
    assert talk.answer(PROMPT, PIN).code == "SUCCESS"


@pytest.mark.parametrize("password", ["a long password", "hunter22", "24682468"])
def test_password_works_whatever_is_missing(desk, pam, password):
    stack, card = with_password(desk, password), desk.present(desk.enrolled())
    for step in (
        desk.pull,
        lambda: desk.insert(Card(owner="mallory")),
    ):
        talk = pam(stack=stack).expect(PROMPT)
        step()
        assert talk.answer(PROMPT, password).code == "SUCCESS"
    assert card.pins_sent == 0


def test_digits_go_nowhere_while_pcscd_is_down(desk, unlock):
    desk.present(desk.enrolled())
    talks = unlock().expect(PROMPT), unlock().expect(PROMPT)
    desk.kill("pcscd")
    desk.peer.expect(lost("pcscd-lost"))
    assert talks[0].answer(PROMPT, PASSWORD).code == "SUCCESS"
    assert talks[1].answer(PROMPT, PIN).answer("Password: ", PASSWORD).code == "SUCCESS"
    assert passwords_tried(desk) == [PASSWORD] * 2


def test_waiting_su_prompts_do_not_use_up_the_greeters_attempts(desk, pam):
    desk.present(desk.enrolled())
    bobs = [pam(items=["-I", "ruser=bob"]).expect(PROMPT) for _ in range(8)]
    assert pam().answer(PROMPT, PIN).code == "SUCCESS"
    assert {talk.code for talk in bobs} == {"CONV_ERR"}


def test_password_of_eight_characters_costs_no_try(desk, unlock):
    card = enrol(desk)
    assert unlock().answer(PROMPT, PASSWORD).code == "SUCCESS"
    released = Pam("released")(stack=with_password(desk, PASSWORD))
    assert released.answer("PIN", PASSWORD).code == "SUCCESS"
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        assert unlock().answer(PROMPT, PASSWORD).code == "SUCCESS"
    assert card.pins_sent == 0


@pytest.mark.parametrize("pin", [PIN, "letters"])
def test_enrolment_of_the_first_release_learns_at_its_first_login(desk, unlock, pin):
    card = desk.present(desk.enrolled(pin=pin))
    assert unlock().answer(PROMPT, PASSWORD).code == "SUCCESS"
    assert unlock().answer(ANY_PROMPT, pin).code == "SUCCESS"
    assert unlock().answer(PROMPT, "mistyped").code != "SUCCESS"
    # Now a text with letters goes to the card or to the password module, and never to both.
    digits = pin.isdigit()
    assert passwords_tried(desk) == [PASSWORD] + ["mistyped"] * digits
    assert card.pins_sent == 3 - digits


def test_what_may_be_the_password_never_gets_the_last_try(desk, unlock):
    card = desk.present(desk.enrolled())
    card.applet.pin.failures = 2
    assert (unlock().answer(ANY_PROMPT, PASSWORD).code, card.pins_sent) == ("SUCCESS", 0)


@pytest.mark.parametrize("way", ["change-pin", "login", "card-only"])
def test_pin_that_has_been_given_letters_works_again(desk, unlock, way):
    card = enrol(desk)
    if way == "change-pin":
        assert desk.run("change-pin", "--pin-stdin", stdin=f"{PIN}\nletters\n").returncode == 0
    else:
        card.applet.pin.value = b"letters\xff"
    if way == "login":
        assert desk.run("login", "alice", "--pin-stdin", stdin="letters").returncode == 0
    if way == "card-only":  # where no password could run `handlerd login`
        assert Pam()(stack=CARD_ONLY).answer("PIN", "letters yes").code == "SUCCESS"
    assert (unlock().answer(PROMPT, "letters").code, passwords_tried(desk)) == ("SUCCESS", [])


@pytest.mark.needs_root
def test_only_the_owner_can_say_that_the_pin_has_changed(desk):
    enrol(desk)
    assert "PermissionDenied" in desk.call_as("bob", "PinChanged", READER)
    assert "Error" not in desk.call_as("alice", "PinChanged", READER)


def test_text_that_the_card_calls_malformed_is_the_password(desk, pam):
    card = desk.present(desk.enrolled())
    card.tamper = lambda apdu, real: b"\x6a\x80" if apdu[1] == 0x20 and apdu[4:] else real
    assert pam(stack=with_password(desk, "2468024")).answer(PROMPT, "2468024").code == "SUCCESS"


def test_pin_reaches_no_password_module_while_its_card_is_in(desk, unlock):
    card = desk.present(desk.enrolled())
    assert unlock().answer(PROMPT, WRONG_PIN).code == "AUTH_ERR"
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        talk = unlock().answer(ANY_PROMPT, PIN)
        assert (talk.code, "Take it out and put it back." in talk.shown) == ("AUTH_ERR", True)
    card.applet.pin.failures = 3
    assert unlock().answer(ANY_PROMPT, PIN).code == "MAXTRIES"
    assert passwords_tried(desk) == []


@pytest.mark.parametrize(
    "answers",
    [(PIN, "yes"), (PIN, f"{PIN}yes"), (f"{PIN} yes",)],
    ids=["second question", "field keeps the PIN", "one question only"],
)
def test_last_try_is_possible_in_every_kind_of_locker(desk, unlock, answers):
    desk.present(desk.enrolled()).applet.pin.failures = 2
    talk = unlock()
    prompts = ["Password or PIN (last try): ", "Last try. Type yes to send: "]
    for prompt, answer in zip(prompts, answers, strict=False):
        assert len(prompt) <= 30
        talk.answer(prompt, answer)
    assert talk.code == "SUCCESS"
    assert "a wrong PIN blocks the card. To use it, type the PIN, a space and yes." in talk.shown


@pytest.mark.parametrize("module", ["plain", "released"])
def test_touch_is_asked_for_and_named_when_it_does_not_come(desk, module):
    touches = [True, False]
    desk.present(desk.enrolled(touch=touches.pop))
    for code, text in (("AUTH_ERR", "was not touched in time"), ("SUCCESS", "")):
        talk = Pam(module)().answer("PIN", PIN)
        assert (talk.code, "Touch the key." in talk.shown, text in talk.shown) == (code, 1, 1)


def test_old_key_that_does_not_tell_its_policy_is_asked_for_a_touch_when_it_waits(desk):
    touched = threading.Event()
    card = desk.enrolled(touch=lambda: touched.wait(30))
    card.tamper = lambda apdu, real: b"\x6d\x00" if apdu[1] == 0xF7 else real
    desk.present(card)
    attempt = desk.peer.login()
    desk.peer.expect(("Prompt", "enter-pin", 3))
    desk.peer.call("EnterPin", "s", PIN)
    desk.peer.expect(("Prompt", "touch", -1))
    touched.set()
    assert attempt.result(30) is None


def test_pin_waits_for_a_card_that_is_busy_for_a_moment(desk, unlock):
    desk.kill("daemon")
    argv = [sys.executable, "-m", "handlerd", "run", "--trace"]
    desk.start("daemon", argv, lambda: "serving" in desk.log("daemon"))
    desk.present(desk.enrolled())
    talk = unlock().expect(PROMPT)
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        talk.answer(PROMPT, PIN)
        wait_for(lambda: "Sharing violation" in desk.log("daemon"), "the first try")
    assert talk.code == "SUCCESS"


@pytest.mark.parametrize("owner", ["alice", "mallory"])
def test_card_that_is_stuck_in_a_transaction_does_not_hold_up_the_password(desk, unlock, owner):
    desk.enrolled()
    with desk.stalled("daemon"):
        desk.insert(Card(owner=owner))
        stuck = other_program()
        scard.SCardBeginTransaction(stuck.__enter__())
    wait_for(lambda: desk.peer.get("Readers")[READER]["state"] == "present", "the first try")
    talk = unlock().answer(PROMPT, PASSWORD)
    assert (talk.code, "in time" in talk.shown) == ("SUCCESS", False)
    talk = unlock().answer(PROMPT, PIN)
    assert talk.answer("Password: ", PASSWORD).code == "SUCCESS"
    assert PIN not in passwords_tried(desk)
    stuck.__exit__(None, None, None)


def test_certificate_is_read_once_for_each_insertion(desk, unlock):
    card = desk.enrolled(key_type=Key.RSA_3072)
    answers = []
    card.tamper = lambda _, answer: answers.append(answer) or answer
    desk.present(card)
    for _ in range(2):
        assert unlock().answer(PROMPT, PIN).code == "SUCCESS"
    assert sum(card.certificate.signature[-8:] in answer for answer in answers) == 1


def test_card_only_stack_always_ends_in_auth_err(desk, pam):
    card = desk.enrolled()
    assert pam(stack=CARD_ONLY.replace("wait", "wait=1")).code == "AUTH_ERR"
    desk.present(card)
    for text in ("", "123", "a long password"):
        assert pam(stack=CARD_ONLY).answer("PIN (3 tries left): ", text).code == "AUTH_ERR"
    for module in ("plain", "released"):
        assert Pam(module)(stack=CARD_ONLY).answer("PIN", PIN).code == "SUCCESS"
    desk.kill("daemon")
    assert pam(stack=CARD_ONLY).code == "AUTH_ERR"


def test_ctrl_c_ends_the_wait_although_sudo_has_blocked_it(desk, pam):
    desk.enrolled()
    talk = pam(options="wait=3600", before=["env", "--block-signal=INT"])
    wait_for(lambda: "alice" in desk.peer.get("Logins"), "the attempt")
    talk.process.send_signal(signal.SIGINT)
    assert talk.code == "CONV_ERR"


def documented_stack(desk, heading):
    """The first block of lines under this heading of the manual."""
    text = (ROOT / "docs/pam.md").read_text().partition(heading)[2]
    stack = re.search(r"```\n(auth.*?)```", text, re.DOTALL)[1].replace(
        "pam_handlerd.so", "{module}"
    )
    stack = re.sub(r"pam_unix.so.*", password_module(desk, "a password"), stack)
    return re.sub(r"pam_faillock.so \w+", rf"\g<0> deny=3 dir={desk.directory}", stack)


def test_documented_lines_are_right_beside_faillock(desk, pam):
    stack = documented_stack(desk, "### With pam_faillock")
    desk.present(desk.enrolled())
    for _ in range(3):  # each unlock clears the count
        assert pam(stack=stack).answer(PROMPT, "a mistyped one").code != "SUCCESS"
        assert pam(stack=stack).answer(PROMPT, "a mistyped one").code != "SUCCESS"
        assert pam(stack=stack).answer(PROMPT, PIN).code == "SUCCESS"
    assert pam(stack=stack).answer(PROMPT, "a password").code == "SUCCESS"
    for _ in range(3):
        assert pam(stack=stack).answer(PROMPT, "a mistyped one").code != "SUCCESS"
    assert pam(stack=stack).answer(PROMPT, "a password").code != "SUCCESS"


def test_unlock_only_asks_for_the_password_before_there_is_a_session(desk, pam):
    card = desk.present(desk.enrolled())
    stack = f"{profile('handlerd-unlock-only')}auth required {password_module(desk, PASSWORD)}\n"
    talk = pam(stack=stack).answer("Password: ", PASSWORD)
    assert (talk.code, "PIN" in talk.shown, card.pins_sent) == ("SUCCESS", False, 0)


@pytest.fixture
def pad(remote):
    remote.token.equip(WATCHED)
    return remote.start_all()


def test_bare_enter_finds_a_pinpad_whose_card_came_after_the_prompt(pad, pam):
    card = pad.enrolled()
    talk = pam().expect(PROMPT)
    pad.present(card)
    talk.answer(PROMPT, "")
    pad.token.type(PIN)
    assert talk.code == "SUCCESS"


@pytest.mark.needs_root
@pytest.mark.parametrize("program", ["su", "sudo"])
def test_pinpad_does_not_serve_another_accounts_program(pad, pam, program):
    card = pad.enrolled()
    how = {"items": ["-I", "ruser=bob"]}
    if program == "su":  # a setuid program takes the bus at its usual address only
        Path("/run/dbus").mkdir(exist_ok=True)
        Path("/run/dbus/system_bus_socket").unlink(missing_ok=True)
        os.symlink(pad.directory / "bus", "/run/dbus/system_bus_socket")
        how = {"before": ["setpriv", f"--ruid={ACCOUNTS['bob']}"]}
    bobs = pam(options="wait", **how)
    wait_for(lambda: "alice" in pad.peer.get("Logins"), "the attempt")
    pad.insert(card)
    assert (bobs.code, "person at this machine" in bobs.shown) == ("AUTHINFO_UNAVAIL", True)
    alices = pam(service="locker")
    wait_for(lambda: pad.token.keypad.display, "the keypad")
    assert pam(options="wait", **how).code == "AUTHINFO_UNAVAIL"
    pad.token.type(PIN)
    assert alices.code == "SUCCESS"


def test_competing_requests_for_a_pinpad_void_each_other(pad, pam):
    card = pad.present(pad.enrolled())
    first = pam()
    wait_for(lambda: pad.token.keypad.display, "the keypad")
    for talk in (pam(), first):
        assert (talk.code, "asking for the PIN too" in talk.shown) == ("AUTHINFO_UNAVAIL", True)
    wait_for(lambda: not pad.token.keypad.display, "the keypad to stop asking")
    assert card.pins_sent == 0
