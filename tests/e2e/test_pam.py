"""pam_handlerd.so: its options, its return codes and whom it believes."""

import re
import signal
import subprocess
from datetime import timedelta

import pytest
from dbus_next import Message, MessageType

from handlerd.demo.stack import wait_for
from tests.e2e.test_levels import TWO_CARDS
from tests.support.cards import CA, PIN, WRONG_PIN, Card
from tests.support.desk import AUTHENTICATED
from tests.support.pam import Pam, with_password
from tests.support.peer import BUS, NAME, PATH
from tests.support.remote import WATCHED


@pytest.fixture(params=["plain", pytest.param("user", marks=pytest.mark.needs_root), "sanitized"])
def pam(request):
    return Pam(request.param)


def test_right_pin_succeeds(desk, pam, card):
    desk.present(card)
    prompt = "PIN or password: "
    assert pam().answer(prompt, PIN).code == "SUCCESS"
    desk.peer.expect(AUTHENTICATED)
    assert pam().answer(prompt, WRONG_PIN).code == "AUTH_ERR", "being authenticated is not enough"


def test_pinpad_is_announced_and_its_cancel_key_leads_to_the_password(remote, pam):
    remote.token.equip(WATCHED)
    remote.start_all().present(remote.enrolled())
    stack = with_password(remote, "secret")
    for keys, code in ((PIN, "SUCCESS"), (WRONG_PIN, "AUTH_ERR")):
        talk = pam(stack=stack, flags="(PAM_SILENT)")  # as sudo does
        remote.token.type(keys)
        assert talk.code == code
        assert "Type the PIN on the reader's keypad (3 tries left)." in talk.shown
    talk = pam(stack=stack)
    remote.token.type("\x1b")
    assert talk.answer("Password", "secret").code == "SUCCESS"


def test_required_level_asks_for_each_missing_card(remote, pam):
    remote.configure(TWO_CARDS)
    remote.start_all().present(remote.enrolled())
    assert pam(options="level=2").answer("token PIN", PIN).code == "AUTH_ERR"
    assert pam().answer("token PIN", PIN).code == "SUCCESS"
    assert pam(options="level=2").answer("PIN", PIN).code == "AUTH_ERR"
    remote.peer.call("Deauthenticate", "s", "alice")
    remote.insert(remote.enrolled(owner="badge", pin="87654321"), 1)
    talk = pam(options="level=2 wait").answer("token PIN", PIN).answer("): PIN (3", "87654321")
    assert talk.code == "SUCCESS"
    assert pam(options="level=3").expect("no level 3").code == "AUTHINFO_UNAVAIL"
    assert {pam(options=f"level={n}").code for n in ("", 0, 10, "x")} == {"SERVICE_ERR"}


def test_wrong_pins_the_last_try_and_a_blocked_card(desk, pam):
    card = desk.present(desk.enrolled())
    stack = with_password(desk, "unused")
    for left in ("2 tries left", "1 try left"):
        talk = pam(stack=stack).answer("PIN", WRONG_PIN).expect(f"Wrong PIN; {left}")
        assert talk.code == "AUTH_ERR"
        assert "Password:" not in talk.shown
    # Some lockers answer every prompt with the same text.
    assert pam().answer("PIN (last try)", PIN).answer("Type yes", PIN).code == "AUTH_ERR"
    assert pam().answer("PIN", PIN).answer("Type yes", "no").code == "AUTHINFO_UNAVAIL"
    assert card.pins_sent == 2
    assert pam().answer("PIN", WRONG_PIN).answer("Type yes", "yes").code == "MAXTRIES"
    assert pam(options="wait").expect("blocked").code == "MAXTRIES"
    assert pam(stack=stack).answer("PIN", PIN).code == "MAXTRIES"
    assert pam(stack=stack).answer("PIN", "unused").expect("blocked").code == "SUCCESS"


def test_what_cannot_be_a_pin_is_left_for_the_password_module(desk, pam):
    card = desk.present(desk.enrolled(yubikey=False))
    for password in ("correct horse battery", "hunter22", "%s%n", "caf\udce9 12"):
        talk = pam(stack=with_password(desk, password)).answer("PIN", password)
        assert talk.code == "SUCCESS"
    talk = pam(stack=with_password(desk, PIN)).answer("PIN", "").answer("Password", PIN)
    assert talk.code == "SUCCESS"
    assert pam().answer("PIN", "correct horse battery").code == "AUTHINFO_UNAVAIL"
    assert card.pins_sent == 0


def test_without_bus_daemon_or_enrolment_it_steps_aside_silently(bare_desk, pam):
    desk = bare_desk
    for step in (
        lambda: None,
        desk.start_bus,
        desk.start_daemon,
        lambda: (desk.enrolled(), desk.stall("daemon")),
        lambda: desk.stall("bus"),
    ):
        step()
        talk = pam()
        assert talk.code == "AUTHINFO_UNAVAIL"
        assert talk.shown.count("\n") == 1, talk.shown


def test_expired_card_is_explained_and_leaves_the_way_to_the_password_open(desk, pam):
    expired = CA.issue("100%n", Card().key, lifetime=timedelta(days=-1))
    desk.present(desk.enrolled(certificate=expired))
    talk = pam(stack=with_password(desk, "a password")).answer("PIN", "a password")
    assert talk.expect("CN=100%n expired").code == "SUCCESS"


def test_requests_that_are_refused_before_any_prompt(desk, pam):
    card = desk.present(desk.enrolled())
    assert pam("nobody-here").code == "USER_UNKNOWN"
    assert pam("\udcff").code == "USER_UNKNOWN"
    for options in ("wiat", "wait=", "wait=0", "wait=5s", "wait=-1"):
        assert pam(options=options).code == "SERVICE_ERR"
    assert pam(items=["-I", "rhost=192.0.2.1"]).code == "AUTHINFO_UNAVAIL"
    assert pam(service="sshd", items=["-I", "rhost=localhost"]).code == "AUTHINFO_UNAVAIL"
    if pam.unprivileged:
        assert pam(caller="bob").code == "PERM_DENIED"
    assert card.pins_sent == 0


def test_cancelled_prompt_aborts_the_attempt(desk, pam):
    desk.present(desk.enrolled())
    assert pam(stack=with_password(desk, "")).expect("PIN").code == "CONV_ERR"
    wait_for(lambda: desk.events("daemon", "refused"), "the daemon to drop the attempt")


def test_wait_option_waits_for_a_card_but_not_for_ever(desk, pam):
    card = desk.enrolled()
    assert pam(options="wait=2").expect("Insert your card.").code == "AUTHINFO_UNAVAIL"
    talk = pam(options="wait")
    desk.insert(card)
    assert talk.answer("PIN", PIN).code == "SUCCESS"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_daemons_successor_asks_anew_and_never_gets_the_old_text(desk, pam, how):
    card = desk.present(desk.enrolled())
    talk = pam().expect("PIN")
    (daemon := desk.processes.pop("daemon")).send_signal(how)
    daemon.wait()
    desk.start_daemon()
    talk.answer("PIN", "87654321")
    assert (talk.answer("PIN", PIN).code, card.pins_sent) == ("SUCCESS", 1)


def test_forged_replies_and_prompts_are_ignored(desk, pam):
    desk.present(desk.enrolled())
    talk = pam().expect("PIN")
    (victim,) = [
        name
        for name in desk.peer.call("ListNames", **BUS)
        if desk.peer.call("GetConnectionUnixProcessID", "s", name, **BUS) == talk.process.pid
    ]
    for serial in range(1, 20):  # this bus, unlike the system's, lets such replies through
        forged = Message(victim, message_type=MessageType.METHOD_RETURN, reply_serial=serial)
        desk.peer.send(forged).result(30)
    prompt = {"signature": "ssi", "body": ["insert-card", "forged", -1]}
    desk.peer.send(Message(victim, PATH, NAME, "Prompt", MessageType.SIGNAL, **prompt)).result(30)
    desk.peer.is_authenticated()
    assert talk.answer("PIN", WRONG_PIN).code == "AUTH_ERR"
    assert "forged" not in talk.shown


def test_module_changes_no_ids_through_glibc():
    """Those calls wait for every thread. After a fork in a lock screen, that can take for ever."""
    argv = ["nm", "--dynamic", "--undefined-only", "--format=just-symbols", Pam().module]
    used = {line.partition("@")[0] for line in subprocess.check_output(argv, text=True).split()}
    assert "_Fork" in used
    assert not [*filter(re.compile(r"set(e|re|res)?[ug]id|(set|init)groups").fullmatch, used)]
