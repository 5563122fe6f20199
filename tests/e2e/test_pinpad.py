"""PIN entry on the reader (PC/SC part 10), through a real pcscd."""

import signal
import subprocess
from unittest.mock import Mock

import pytest

from handlerd.demo.stack import wait_for
from handlerd.errors import bad_setup
from handlerd.pcsc import part10
from handlerd.pcsc.part10 import Feature, Outcome, Validation
from handlerd.token.keypad import BACKSPACE, CANCEL
from handlerd.virtual.security import SecurityDomain
from tests.support.cards import KINDS, PIN, WRONG_PIN, Card
from tests.support.desk import AUTHENTICATED, lost
from tests.support.remote import DIRECT, WATCHED
from tests.support.station import KEY_LINES, KEYS, write_secret, write_settings
from tests.support.terminal import Terminal

both_ways = pytest.mark.parametrize("way", [DIRECT, WATCHED], ids=["direct", "start-finish"])


def with_pad(desk, way=WATCHED, kind="piv", **options):
    desk.token.equip(way, **options)
    return desk.start_all().present(desk.enrolled(kind))


def enter(desk, *keys):
    attempt = desk.peer.start("Authenticate", "ss", "alice", "")
    desk.token.type(*keys)
    return attempt.result(30)


@both_ways
@pytest.mark.parametrize("kind", KINDS)
def test_login_and_pin_change_with_no_pin_on_the_link(remote, way, kind):
    card = with_pad(remote, way, kind)
    attempt = remote.peer.login()
    remote.token.type(f"12349{BACKSPACE}56")
    assert attempt.result(30) is None
    remote.peer.expect(("Prompt", "use-pinpad", 3 if kind == "piv" else -1), AUTHENTICATED)
    with Terminal("change-pin") as terminal:
        terminal.expect("the old PIN and then the new one twice on the reader's keypad")
        if kind == "enroller":  # which has no command that takes both
            remote.token.type(PIN)
        remote.token.type(*[PIN] * (kind == "piv"), "87654321", "87654321")
        assert terminal.finish("has been changed") == 0
    assert [enter(remote, PIN), enter(remote, "87654321")] == ["WrongPin", None]
    wait_for(lambda: not card.applet.pin.verified, "the logout")
    traffic = b"".join(remote.token.traffic)
    assert (PIN.encode() in traffic, b"87654321" in traffic) == (False, False)


@both_ways
def test_each_status_of_the_reader_is_its_own_outcome_and_costs_no_try(remote, way):
    card = with_pad(remote, way)
    assert [enter(remote, keys) for keys in (f"12{CANCEL}", "123", "123456789")] == [
        "PadCancelled",
        "PadLength",
        "PadLength",
    ]
    with Terminal("change-pin") as terminal:
        remote.token.type(PIN, "111111", "222222")
        assert terminal.finish("The two new PINs differ") == 1
    remote.token.keypad.longest_wait = 0.1
    assert remote.peer.authenticate("") == "PadTimeout"
    for outcome, name in (
        (Outcome.MISMATCH, "PadMismatch"),
        (Outcome.BAD_PARAMETER, "PadParameter"),
        (Outcome.ABORTED, "PadAborted"),
        (Outcome.FIREWALLED, "PadFirewall"),
    ):
        remote.token.fail_with(outcome)
        assert remote.peer.authenticate("") == name
    assert (card.pins_sent, card.tries_left) == (0, 3)


@pytest.mark.parametrize("status", ["6985", "6D00", "6404"])
def test_firewall_is_no_wrong_pin_and_the_last_try_is_still_known(remote, status):
    card = with_pad(remote, firewall=status)
    assert remote.peer.authenticate(PIN) == "PadFirewall"
    assert [enter(remote, WRONG_PIN), enter(remote, WRONG_PIN)] == ["WrongPin"] * 2
    assert remote.peer.authenticate("") == "LastTry"
    attempt = remote.peer.login()
    remote.peer.expect(("Prompt", "last-try", 1))
    assert remote.token.keypad.display == ""
    assert remote.peer.call("ConfirmLastTry") is None
    remote.token.type(PIN)
    assert attempt.result(30) is None
    remote.peer.expect(("Prompt", "use-pinpad", 1), AUTHENTICATED)
    wait_for(lambda: not card.applet.pin.verified, "the logout")


@pytest.mark.agent
@both_ways
def test_removal_ends_the_entry_while_another_reader_goes_on(remote, way):
    with_pad(remote, way)
    attempt = remote.new_peer().login()
    wait_for(lambda: remote.token.keypad.display, "the keypad")
    remote.log_in(remote.enrolled(user="bob"), 1, "bob")
    remote.pull(1)
    remote.peer.expect(lost("removed", "bob", remote.readers[1]))
    assert remote.token.keypad.display
    remote.pull()
    assert attempt.result(30) == "CardRemoved"
    remote.expect_locks(("bob", "removed"), ("alice", "removed"))


def test_cancel_takes_the_question_off_the_pad(remote):
    with_pad(remote)
    attempt = remote.peer.login()
    wait_for(lambda: remote.token.keypad.display, "the keypad")
    assert (remote.peer.call("Cancel"), attempt.result(30)) == (None, "Cancelled")
    wait_for(lambda: not remote.token.keypad.display, "the abort")
    with Terminal("change-pin") as terminal:
        wait_for(lambda: remote.token.keypad.display, "the keypad")
        terminal.process.send_signal(signal.SIGINT)
        assert terminal.finish("was aborted") == 1
    assert enter(remote, PIN) is None


def test_direct_entry_that_was_cancelled_grants_nothing(remote):
    card = with_pad(remote, DIRECT)
    attempt = remote.peer.login()
    wait_for(lambda: remote.token.keypad.display, "the keypad")
    assert (remote.peer.call("Cancel"), attempt.result(30)) == (None, "Cancelled")
    remote.token.type(PIN)
    assert remote.peer.authenticate(WRONG_PIN) == "WrongPin"
    assert (card.pins_sent, remote.peer.is_authenticated()) == (2, False)


@pytest.mark.agent
@both_ways
def test_reader_that_refuses_the_request_locks_nobody(remote, way):
    with_pad(remote, way)
    assert remote.peer.authenticate(PIN) is None
    remote.token.reader.features[way[0]] = Mock(side_effect=bad_setup("as libccid does"))
    assert remote.peer.authenticate("") == "PadParameter"
    remote.peer.expect(AUTHENTICATED)
    remote.expect_undisturbed()


def test_pin_change_on_a_direct_pad_takes_ctrl_c_and_no_empty_new_pin(remote):
    card = with_pad(remote, DIRECT)
    assert "6 to 8" in remote.run("change-pin", "--pin-stdin", stdin=PIN).stderr
    with Terminal("change-pin") as terminal:
        terminal.expect("Only its Cancel key")
        terminal.process.send_signal(signal.SIGINT)
        assert terminal.finish("") == -signal.SIGINT
    assert all(command[1] != 0x24 for command in card.commands)


def test_pad_that_can_only_verify_leaves_the_change_to_the_keyboard(remote):
    with_pad(remote, (Feature.VERIFY_PIN_DIRECT,))
    with Terminal("change-pin") as terminal:
        terminal.type(f"{PIN}\n", after="PIN (")
        terminal.type("87654321\n", after="New PIN:")
        terminal.type("87654321\n", after="Once more:")
        assert terminal.finish("has been changed") == 0
    remote.configure('[readers]\npinpad = "require"')
    assert "keypad cannot change a PIN" in remote.run("change-pin").stderr


def test_station_uses_the_pad_and_obeys_the_setting(remote):
    remote.configure('[readers]\npinpad = "require"')
    remote.token.equip(DIRECT)
    remote.start_all().insert(card := Card("enroller", domain=SecurityDomain("scp03", KEYS)))
    change = "station", "change-pin", "--config", str(write_settings(remote.directory))
    refused = remote.run(*change, "--pin-stdin", stdin=f"{PIN}\n4321\n")
    assert ("only on a reader's own keypad" in refused.stderr, card.pins_sent) == (True, 0)
    with Terminal(*change) as terminal:
        remote.token.type(PIN)
        remote.token.type("4321", "4321")
        assert terminal.finish("has been changed") == 0
    assert card.applet.pin.value == b"4321"


def test_keys_of_a_pad_without_a_display_show_on_the_host(remote):
    with_pad(remote)
    no_display = part10.PIN_PROPERTIES.pack(0, Validation.OK_KEY, 0)
    remote.token.reader.features[Feature.IFD_PIN_PROPERTIES] = lambda _: no_display
    with Terminal("login", "alice") as terminal:
        remote.token.type(f"129{BACKSPACE}3456")
        for count in (1, 2, 3, 2, 3, 4, 5, 6):
            terminal.expect(f"\x1b[K{'*' * count}\r")
        assert terminal.finish("authenticated") == 0


def test_token_passes_a_real_pinpad_on(remote):
    remote.configure(f'[readers]\nignore = ["{remote.readers[1]}"]')
    (real := remote.tokens[1]).equip(DIRECT)
    remote.start_all().token.server.switch_off()
    options = ["--reader", remote.readers[1], "--socket", str(remote.token.path), "--keypad"]
    with Terminal("token", *options) as token:
        real.reader.insert(remote.enrolled())
        token.expect("(*) card")
        remote.wait_for_card(0, True)
        attempt = remote.peer.login()
        real.type(PIN)
        assert attempt.result(30) is None


def test_reader_without_an_ok_key(remote):
    with_pad(remote)
    properties = part10.PIN_PROPERTIES.pack(0, Validation.FULL, 0)
    remote.token.reader.features[Feature.IFD_PIN_PROPERTIES] = lambda _: properties
    remote.token.reader.properties[part10.Property.MAX_PIN_SIZE] = 6
    assert enter(remote, PIN) is None


def test_settings_require_or_forbid_the_pad(remote):
    remote.configure('[readers]\npinpad = "require"')
    card = with_pad(remote)
    remote.present(remote.enrolled(user="bob"), 1, "bob")
    assert remote.peer.authenticate(PIN) == "PadRequired"
    assert remote.peer.login("bob").result(30) == "PadRequired"
    assert card.pins_sent == 0
    remote.configure('[readers]\npinpad = "forbid"')
    assert remote.peer.call("Reload") is None
    assert remote.peer.authenticate("") == "InvalidPin"
    attempt = remote.peer.login()
    remote.peer.expect(("Prompt", "enter-pin", 3))
    remote.peer.call("EnterPin", "s", PIN)
    assert attempt.result(30) is None


def test_pad_with_a_secure_channel_and_for_enrolling(remote):
    write_secret(remote.directory / "keys", KEY_LINES)
    remote.configure('[cards.enroller]\nsecure_channel = "scp03"\nkey_file = "../keys"')
    remote.token.equip(WATCHED)
    card = remote.enrolled("enroller", "bob", domain=SecurityDomain("scp03", KEYS))
    remote.store.remove("bob", card.fingerprint)
    remote.start_all().present(card)
    with Terminal("enroll", "alice") as terminal:
        remote.token.type(PIN)
        assert terminal.finish("Enrolled") == 0
    card.commands.clear()
    assert enter(remote, PIN) is None
    steps = [c[:2].hex() for c in card.commands if c[1] in (0x50, 0x32, 0x38)]
    assert steps == ["8050", "9032", "8050", "9438"]


def test_pad_with_a_card_that_wants_empty_commands_padded(remote):
    write_secret(remote.directory / "keys", KEY_LINES)
    remote.configure('[cards.enroller]\nsecure_channel = "scp02"\nkey_file = "../keys"')
    (domain := SecurityDomain("scp02", KEYS)).pads_empty = True
    with_pad(remote, kind="enroller").applet.domain = domain
    assert (enter(remote, PIN), domain.failures) == (None, 0)


def test_opensc_sees_the_pad_and_logs_in_through_it(remote):
    card = with_pad(remote, DIRECT)
    assert "PIN pad" in subprocess.check_output(["opensc-tool", "--list-readers"], text=True)
    argv = ["pkcs11-tool", "--login", "--sign", "--mechanism", "ECDSA", "--id", "01"]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as opensc:
        remote.token.type(PIN)
        signature, _ = opensc.communicate(bytes(32), timeout=60)
    assert (opensc.returncode, len(signature), card.pins_sent) == (0, 64, 1)
