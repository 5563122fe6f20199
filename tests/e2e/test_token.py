"""The remote reader's driver in a real pcscd, with our token and with peers that misbehave."""

import random
import signal
import socket
import time
from contextlib import suppress

import pytest

from handlerd.cards.card import Key
from handlerd.demo.stack import HANDLERD, wait_for
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.token import wire
from tests.support.cards import PIN, Card, is_signing
from tests.support.desk import AUTHENTICATED, PRESENTED, READER, lost
from tests.support.remote import WATCHED, soft_card
from tests.support.terminal import Terminal


@pytest.mark.agent
def test_token_switched_off_locks_and_needs_the_pin_again(remote):
    remote.start_all().token.server.switch_off()
    options = ["--virtual", soft_card(remote), "--socket", str(remote.token.path), "--keypad"]
    with Terminal("token", *options) as token:
        token.type(f"{PIN}\n", after="Choose")
        for _ in range(2):
            token.expect("(*) link")
            remote.peer.expect(PRESENTED)
            assert remote.peer.is_authenticated() is False
            attempt = remote.peer.login()
            token.type(PIN, after="PIN: ")
            token.type("\n", after="******")
            assert attempt.result(30) is None
            token.type("o")
            remote.peer.expect(("Prompt", "use-pinpad", 3), AUTHENTICATED, lost("removed"))
            remote.expect_locks(("alice", "removed"))
            token.type("o", after="( ) off")
        assert "(*) activity" in token.screen
        assert PIN not in token.screen
        token.type("q")
        assert token.finish("") == 0


def test_silent_token_is_removed_and_comes_back_as_a_new_card(remote):
    remote.start_all().token.server.switch_off()
    (pin := remote.directory / "pin").write_text(PIN)
    options = ["--virtual", soft_card(remote), "--socket", remote.token.path, "--pin-stdin"]
    argv = ["sh", "-c", 'exec "$@" <"$0"', pin, *HANDLERD, "token", *options]
    remote.start("token", argv, lambda: "serving" in remote.log("token"))
    remote.peer.expect(PRESENTED)
    assert remote.peer.authenticate(PIN) is None
    with remote.stalled("token"):
        remote.peer.expect(AUTHENTICATED, lost("removed"))
    remote.peer.expect(PRESENTED)
    assert remote.peer.is_authenticated() is False


@pytest.mark.agent
def test_token_relays_a_local_card_through_bounces_and_a_stopped_terminal(remote):
    remote.configure(f'[readers]\nignore = ["{remote.readers[1]}"]')
    remote.start_all().token.server.switch_off()
    options = ["--reader", remote.readers[1], "--socket", str(remote.token.path)]
    with Terminal("token", *options) as token:
        token.expect("(*) link")
        for pause in range(30):
            remote.insert(Card(), 1, wait=False)
            time.sleep(pause / 10_000)
        remote.insert(card := remote.enrolled(key_type=Key.RSA_2048), 1)
        wait_for(lambda: remote.peer.authenticate(PIN) is None, "a login")
        assert "Another program" in remote.run("apdu", "--reader", "01 00", stdin="00200080").stderr
        assert "already in use" in remote.run("token", *options).stderr
        token.type("\x13")  # Ctrl-S
        assert remote.peer.authenticate(PIN) is None
        wait_for(lambda: not card.applet.pin.verified, "the logout")
        assert remote.locks() == []
        remote.pull(1)
        remote.expect_locks(("alice", "removed"))


def test_swap_during_a_command_counts_as_one(remote):
    card = remote.start_all().present(remote.enrolled())
    for _ in range(10):
        _, before = choose_card(READER)
        card.tamper = lambda apdu, answer: (
            (is_signing(apdu) and remote.insert(card, wait=False)) or answer
        )
        assert remote.peer.authenticate(PIN) == "CardRemoved"
        card.tamper = lambda _, answer: answer
        wait_for(lambda: remote.peer.authenticate(PIN) is None, "a login")
        assert choose_card(READER)[1] - before <= 4


def test_no_reinsertion_is_too_quick(remote):
    card = remote.start_all().log_in(remote.enrolled())
    for _ in range(20):
        remote.insert(card, wait=False)
        wait_for(lambda: PRESENTED in remote.peer.signals, "the card")
        assert remote.peer.signals[0] in (lost("removed"), lost("reinserted"))
        remote.peer.expect(remote.peer.signals[0], PRESENTED)
        assert remote.peer.is_authenticated() is False


def test_link_that_ends_leaves_no_verified_pin_and_no_question(remote):
    remote.token.equip(WATCHED)
    card = remote.start_all().present(remote.enrolled())
    attempt = remote.peer.login()
    wait_for(lambda: remote.token.keypad.display, "the keypad")
    card.applet.pin.verified = True
    remote.token.server.switch_off()
    assert attempt.result(30) == "CardRemoved"
    wait_for(lambda: not card.applet.pin.verified and not remote.token.keypad.display, "the reset")


def test_messages_larger_than_the_packets(remote, monkeypatch):
    monkeypatch.setattr("handlerd.token.transport.Unix.packet_size", lambda *_: 48)
    remote.sanitized = True
    card = remote.start_all().present(remote.enrolled())
    card.tamper = lambda apdu, _: apdu[7:] + b"\x90\x00"
    data = random.Random(1).randbytes(65535)
    with Connection(*choose_card(READER)) as connection:
        assert connection.transmit(b"\0\0\0\0\0\xff\xff" + data) == data + b"\x90\x00"


def reply(function, *values):
    return wire.encode(wire.REPLIES, function, *values)


PRESENT = reply(11, 615, 1)
MISCHIEF = {
    "noise": random.Random(2).randbytes(100_000),
    "huge length": PRESENT + b"\x06" + bytes(4) + b"\xff" * 4,
    "reply unasked": reply(7, 0, bytes(9), 0, 0) * 2,
    "long ATR": [PRESENT, reply(6, 0, b"\x3b" * 5000)],
    "endless ATR": [PRESENT, reply(6, 0, b"\x3b" + b"\xff" * 32)],
    "no such device": [PRESENT, reply(6, 617, b"")],
    "wrong reply": [PRESENT, reply(10, 0, b"")],
    "half a message": PRESENT + b"\x07\0\0",
    "flapping": b"".join(reply(11, 615 + n % 2, n) for n in range(20_000)),
}


@pytest.mark.parametrize("batch", [0, 1])
def test_nothing_that_a_peer_sends_harms_pcscd_or_the_other_reader(remote, batch):
    remote.sanitized = True
    remote.start_all().token.server.switch_off()
    remote.log_in(remote.enrolled(user="bob"), 1, "bob")
    remote.token.path.unlink()
    with socket.create_server(str(remote.token.path), family=socket.AF_UNIX) as listener:
        listener.settimeout(30)
        for name in list(MISCHIEF)[batch::2]:
            with listener.accept()[0] as link:
                link.settimeout(30)
                parts = MISCHIEF[name] if isinstance(MISCHIEF[name], list) else [MISCHIEF[name]]
                with suppress(ConnectionError):
                    for part in parts:
                        link.recv(100)
                        link.sendall(part)
                    assert remote.peer.authenticate(PIN, "bob") is None, name
                    while link.recv(100):  # the driver has to hang up by itself
                        pass
    remote.token.server.switch_on()
    remote.insert(remote.enrolled())
    wait_for(lambda: PRESENTED in remote.peer.signals, "the card")
    assert (remote.peer.authenticate(PIN), remote.peer.is_authenticated("bob")) == (None, True)


def test_driver_stops_with_pcscd(remote):
    remote.sanitized = True
    remote.start_all().insert(Card())
    remote.processes["pcscd"].send_signal(signal.SIGINT)
    remote.processes["pcscd"].wait(30)
    assert "link.c" not in remote.log("pcscd")
    remote.kill("pcscd")
