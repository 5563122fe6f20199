"""Secure channels: the published exchanges, and what happens when one end is not what it claims."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from handlerd.cards import apdu, channel, keys, scp
from handlerd.cards.channel import Channel, Terms
from handlerd.cards.enroller import Enroller
from handlerd.cards.keys import Keys
from handlerd.cards.manager import AID, Manager
from handlerd.errors import Failure
from handlerd.trust.certificates import to_der
from handlerd.virtual.chip import parse
from handlerd.virtual.security import SecurityDomain
from tests.support.cards import PIN, Card, refused
from tests.support.station import APPLET, KEY_LINES, KEYS, BlankCard, write_secret

PUBLISHED = Path(__file__).parents[3] / "shared/vectors/scp.json"
VECTORS = json.loads(PUBLISHED.read_text())["vectors"] if PUBLISHED.exists() else []
VECTORS = VECTORS or [pytest.param(None, marks=pytest.mark.skip(reason="no ../shared/vectors"))]
h = bytes.fromhex


def command_of(text):
    """Without Le, which the sources add or not as they please, and which no MAC covers."""
    return parse(h(text))[0]


class Recording:
    t0 = False

    def __init__(self, *answers):
        self.answers, self.sent = list(answers), []

    def transmit(self, apdu):
        self.sent.append(command_of(apdu.hex()))
        return self.answers.pop(0) if self.answers else h("9000")


@pytest.mark.parametrize("vector", VECTORS)
def test_host_reproduces_published_exchange(vector, monkeypatch):
    """At the levels 11 and 33 this covers the commands; we do not protect responses."""
    monkeypatch.setattr(channel.secrets, "token_bytes", lambda _: h(vector["host_challenge"]))
    version, master = h(vector["initialize_update"])[2], h(vector.get("master_key", ""))
    static = (master, master) if master else (h(vector["static_enc"]), h(vector["static_mac"]))
    level = scp.Level(int(vector["security_level"], 16))
    answer = h(vector["initialize_update_response"].removesuffix("9000") + "9000")
    link = Recording(answer)
    opened = Channel(
        link, Terms(Keys(*static, version, bool(master)), f"scp{vector['scp']}", level)
    )
    for exchange in vector["commands"]:
        opened.send(command_of(exchange["plain"]))
    expected = [vector["initialize_update"], vector["external_authenticate"]]
    expected += [exchange["wrapped"] for exchange in vector["commands"]]
    assert link.sent == [command_of(text) for text in expected]


@pytest.mark.parametrize("vector", VECTORS)
def test_card_reproduces_published_exchange(vector):
    names = ("static_enc", "static_mac", "host_challenge", "card_challenge")
    session = scp.PROTOCOLS[f"scp{vector['scp']}"](*(h(vector[name]) for name in names))
    assert session.card_cryptogram == h(vector["card_cryptogram"])
    assert session.unwrap(command_of(vector["external_authenticate"])).data == h(
        vector["host_cryptogram"]
    )
    session.level = scp.Level(int(vector["security_level"], 16))
    for exchange in vector["commands"]:
        assert session.unwrap(command_of(exchange["wrapped"])) == command_of(exchange["plain"])


@pytest.fixture(params=scp.PROTOCOLS)
def card(request):
    card = BlankCard(request.param)
    card.terms = Terms(KEYS, request.param)
    assert apdu.send(card, apdu.select(AID, le=0)).ok
    card.commands.clear()
    return card


def test_nothing_follows_a_wrong_card_cryptogram(card):
    wrong = Keys(KEYS.mac, KEYS.enc)
    with refused(Failure.CHANNEL_FAILED, "does not have the configured keys"):
        Channel(card, replace(card.terms, keys=wrong))
    assert [command[1] for command in card.commands] == [0x50]


def test_recorded_handshake_is_not_believed(card):
    answers = []
    card.tamper = lambda apdu, response: answers.append(response) or response
    Channel(card, card.terms)
    with refused(Failure.CHANNEL_FAILED, "configured keys"):
        Channel(Recording(*answers), card.terms)


def test_card_cannot_choose_a_weaker_protocol():
    with refused(Failure.CHANNEL_FAILED, "speaks scp01, not scp03"):
        Manager(BlankCard("scp01"), AID, Terms(KEYS, "scp03"))


@pytest.mark.parametrize("answer", ["6D00", "9000", "00" * 28 + "9000", "03" * 28 + "9000"])
def test_card_without_a_channel_gets_nothing_in_plain(answer):
    link = Recording(h(answer))
    with refused(Failure.CHANNEL_FAILED):
        Channel(link, Terms(KEYS, None))
    assert len(link.sent) == 1


def test_replayed_command_ends_the_channel(card):
    Manager(card, AID, card.terms).delete(b"absent")
    assert card.transmit(card.commands[-1]) == h("6985")
    assert card.domain.session is None


def test_status_words_of_the_handshake(card, monkeypatch):
    def status(text):
        return card.transmit(h(text))[-2:].hex().upper()

    hello, proof = "8050000008" + "11" * 8 + "00", "8482010010" + "22" * 16
    assert [status(proof), status("8050000108" + "11" * 8)] == ["6985", "6A86"]
    assert [status(hello), status("848201000822222222" + "22" * 4)] == ["9000", "6700"]
    assert [status(hello), status(proof)] == ["9000", "6A88"]
    start = channel._start

    def with_a_wrong_proof(*arguments):
        session = start(*arguments)
        session.host_cryptogram = bytes(8)
        return session

    monkeypatch.setattr(channel, "_start", with_a_wrong_proof)
    with refused(Failure.CHANNEL_FAILED, "6300"):
        Channel(card, card.terms)


@pytest.mark.parametrize("level", [scp.Level.MAC, scp.Level.ENCRYPT])
@pytest.mark.parametrize("protocol", scp.PROTOCOLS.values())
def test_every_length_survives_and_fits_a_short_apdu(protocol, level):
    host, card = (protocol(KEYS.enc, KEYS.mac, bytes(8), bytes(8)) for _ in range(2))
    host.level = card.level = level
    for size in range(channel.MAX_DATA + 1):
        command = apdu.Command(0x90, 0x2A, data=(b"\x80\0" * size)[:size])
        wrapped = host.wrap(command)
        assert len(wrapped.encode()) <= 260
        assert card.unwrap(wrapped) == command


def test_key_file_is_for_its_owner_alone(tmp_path):
    path = write_secret(tmp_path / "keys", f"{KEY_LINES}keyVersion=20\ndiversification=VISA2")
    assert keys.load(path) == replace(KEYS, version=0x20, visa2=True)
    assert "\\x01" not in repr(KEYS)
    path.chmod(0o644)
    with refused(Failure.BAD_SETUP, "others can read these keys; run `ch"):
        keys.load(path)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("authKey=0123456789\n", "authKey: expected 32 or 48 or 64 hexadecimal digits"),
        (f"authKey={'0123456789abcdef' * 2}", "macKey: expected 32 hex"),
        ("0123456789abcdef\n", "line 1 is not key=value"),
        ("\nautKey=0123456789", "line 2 has an unknown key; did you mean authKey"),
        ("0123456789=x", "unknown key; expected authKey"),
        ("macKey=0123456789\nMACKEY=1", "line 2 gives macKey a second time"),
    ],
)
def test_mistake_in_a_key_file_is_named_without_showing_a_key(tmp_path, text, problem):
    with refused(Failure.BAD_SETUP, problem) as caught:
        keys.load(write_secret(tmp_path / "keys", text))
    assert "0123456789" not in str(caught.value)


@pytest.mark.parametrize("pads_empty", [False, True, None])
def test_login_works_with_each_form_of_an_empty_command(pads_empty):
    card = Card("enroller")
    card.applet.domain = domain = SecurityDomain("scp02", KEYS)
    domain.pads_empty = pads_empty
    enroller = Enroller(card, APPLET, lambda: Terms(KEYS, "scp02"))
    assert apdu.send(card, apdu.select(APPLET)).ok
    assert enroller.tries_left() is None
    enroller.verify(PIN)
    assert (enroller.certificate(), domain.failures) == (to_der(card.certificate), 0)


@pytest.mark.parametrize("pads_empty", [False, True])
def test_virtual_card_takes_both_forms(pads_empty):
    card = BlankCard("scp02")
    assert apdu.send(card, apdu.select(AID, le=0)).ok
    answer = Channel(card, Terms(KEYS, "scp02"), pads_empty).send(apdu.Command(0x80, 0x3E))
    assert (answer.status, len(card.commands[-1])) == (0x6D00, 21 if pads_empty else 13)


@pytest.mark.parametrize("protocol", scp.PROTOCOLS)
def test_lost_channel_is_not_taken_for_a_state_of_the_pin(protocol):
    card = Card("enroller")
    card.applet.domain = domain = SecurityDomain(protocol, KEYS)
    enroller = Enroller(card, APPLET, lambda: Terms(KEYS, protocol))
    assert apdu.send(card, apdu.select(APPLET)).ok
    for step in (enroller.certificate, lambda: enroller.verify(PIN)):
        enroller.verify(PIN)
        domain.close()
        with refused(Failure.CARD_ERROR, "it has ended the secure channel"):
            step()
