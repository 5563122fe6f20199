"""Bad bytes give a named error, never a crash or a hang; good ones come back as they went in."""

import threading
from contextlib import suppress
from unittest.mock import Mock

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from handlerd.cards import atr, names, tlv
from handlerd.cards.apdu import LONG, Command
from handlerd.cards.piv import Piv
from handlerd.cli import apdu as script
from handlerd.errors import Failure, Refusal
from handlerd.pcsc import part10
from handlerd.pcsc.features import Features
from handlerd.pcsc.part10 import Property
from handlerd.pcsc.pinpad import Pinpad
from handlerd.token import pairing, pin_request, wire
from handlerd.token.keypad import Keypad
from handlerd.token.reader import Reader
from handlerd.virtual import chip
from tests.support.cards import KINDS, Card, refused
from tests.support.station import BlankCard

h = bytes.fromhex
noise = st.binary(max_size=80)
small = st.lists(st.sampled_from(h("0000000102040508 0A0B0C12 20 3B 80 81 82 FF")), max_size=40)
telling = noise | small.map(bytes)


def seeded(*strategies):
    options = settings(max_examples=600, database=None, deadline=None)
    return lambda test: seed(7206)(options(given(*strategies)(test)))


def mutated(original):
    """These bytes with a few changed, and perhaps cut short."""

    def apply(changes, size):
        data = bytearray(original)
        for place, value in changes:
            data[place] = value
        return bytes(data[: size or None])

    change = st.tuples(st.integers(0, len(original) - 1), st.integers(0, 255))
    return st.builds(apply, st.lists(change, max_size=4), st.none() | st.integers(0, len(original)))


def named(parse, *arguments):
    """The result, or None after an error with a name."""
    try:
        return parse(*arguments)
    except Refusal as refusal:
        failure = refusal.failure
    assert failure in (Failure.CARD_ERROR, Failure.BAD_SETUP)
    return None


@seeded(telling, st.sampled_from([0x53, 0x7C, 0x5FC1_05, 0x7F49]), st.integers(0, 700))
def test_tlv(data, tag, size):
    assert all(value in data for value in (named(tlv.decode, data) or {}).values())
    assert tlv.decode(tlv.encode(tag, bytes(size))) == {tag: bytes(size)}


@seeded(telling | mutated(chip.YUBIKEY_ATR))
def test_atr(data):
    if parsed := named(atr.parse, data):
        assert parsed.historical in data
        assert parsed.extended_apdus in (True, False)


def test_known_atrs():
    parsed = atr.parse(chip.YUBIKEY_ATR)
    assert (parsed.protocols, parsed.checksum_ok, parsed.extended_apdus) == ((1,), True, True)
    assert (parsed.interface["TA1"], parsed.interface["TA3"]) == (0x13, 0xFE)
    assert (parsed.contactless, atr.parse(chip.PLAIN_ATR).contactless) == (False, True)
    assert atr.parse(chip.T0_ATR).protocols == (0,)
    assert atr.parse(chip.PLAIN_ATR).protocols == (0, 1)
    assert not atr.parse(chip.PLAIN_ATR[:-1] + b"\0").checksum_ok


@seeded(st.integers(0, 600), st.sampled_from([None, 0, 1, 255, 256, 4096, LONG]))
def test_apdu_comes_back_as_it_went(size, le):
    command, room = chip.parse(Command(0, 0x87, 1, 2, b"\1" * size, le).encode())
    assert command == Command(0, 0x87, 1, 2, b"\1" * size)
    assert le in (None, 0, room)


CARDS = [*map(Card, KINDS), BlankCard()]
heads = st.sampled_from("0020 0024 00CB 0087 8050 8482 80E6 9032 9434 902E 9038 00C0".split())  # noqa: SIM905


@seeded(st.sampled_from(CARDS), heads.map(h) | noise, telling)
def test_virtual_card_answers_anything_with_a_status_word(card, head, rest):
    aid = card.chip.applets[0].aid
    card.transmit(h("00A40400") + bytes([len(aid)]) + aid)
    for apdu in (head + rest, head + b"\0\x80" + bytes([len(rest)]) + rest):
        assert card.transmit(apdu)[-2] >> 4 in (6, 9)
        assert len(names.shown_command(apdu)) > 0 or not apdu


@seeded(telling | mutated(h("0A04 00000001 1204 00000002")), telling, telling)
def test_features(listing, pin_properties, properties):
    answers = {part10.GET_FEATURES: listing, 1: pin_properties}
    features = Features(lambda code, _: answers.get(code, properties))
    assert features.max_apdu_data == 0 or 256 < features.max_apdu_data <= 0x10000
    assert all(features.names)
    named(features.mct_universal, 2, 1, b"x")


def test_busy_reader_is_not_taken_for_one_without_features():
    with refused(Failure.CARD_BUSY):
        Features(Mock(side_effect=Refusal(Failure.CARD_BUSY, "Busy.")))


def test_features_have_the_byte_order_and_defaults_of_part_10():
    answers = {
        part10.GET_FEATURES: h("1204 42330012"),
        0x42330012: h("0B02 E608 0C02 7834 0A04 00000100"),
    }
    features = Features(lambda code, _: answers[code])
    assert (features.usb_id, features.max_apdu_data) == ("08e6:3478", 0x10000)
    defaults = [features.properties[p] for p in list(Property)[:3]]
    assert defaults == [0, 0x07, 0]


@seeded(telling, st.integers(0, 12))
def test_wire(data, function):
    message = bytes([function]) + data
    for layouts in (wire.REQUESTS, wire.REPLIES):
        with suppress(wire.WireError):
            if decoded := wire.decode(layouts, message):
                found, values, rest = decoded
                assert wire.encode(layouts, found, *values) + rest == message
    with suppress(wire.WireError):
        if decoded := wire.decode(wire.REQUESTS, message):
            (reader := Reader(keypad := Keypad())).insert(CARDS[0])
            keypad.longest_wait = 0
            assert (
                function == 11 or wire.decode(wire.REPLIES, reader.answer(*decoded[:2]))[2] == b""
            )


PIV_VERIFY = h("1E1E 82 08 00 0806 02 01 0904 00 000000 0D000000 00200080 08") + b"\xff" * 8
FORMAT_2 = h("0000 89 47 04 0C04 02 00 0904 00 000000 0D000000 00200001 08 20") + b"\xff" * 7
PIV_MODIFY = h("1E1E 82 08 00 00 08 0806 03 02 03 0904 000102 000000 15000000 00240080 10")
PIV_MODIFY += b"\xff" * 16


@seeded(mutated(PIV_VERIFY) | mutated(FORMAT_2) | mutated(PIV_MODIFY) | telling)
def test_pin_request(data):
    for parse in (pin_request.to_verify, pin_request.to_modify, pin_request.from_old_control):
        try:
            request = parse(data)
        except pin_request.BadRequest:
            continue
        for sizes in ([max(request.fewest, 1)] * 3, map(request.longest, range(3))):
            command = request.fill(["7" * size for size in sizes])
            assert (command[:4], command[4]) == (request.command[:4], len(command) - 5)


def typed(request, *entries):
    keypad = Keypad()
    keypad.start(request)
    for key in "".join(f"{entry}\n" for entry in entries):
        keypad.press(key)
    return keypad.finish()


def test_host_may_allow_more_digits_than_its_block_holds():
    request = pin_request.to_verify(PIV_VERIFY.replace(h("0806"), h("1004")))
    assert typed(request, "12345678") == h("0020008008") + b"12345678"
    assert typed(request, "123456789") == part10.Outcome.LENGTH


def test_unblocking_and_the_blogs_examples_of_pin_merge():
    request = pin_request.to_modify(PIV_MODIFY.replace(h("00240080"), h("002C0080")))
    assert request.prompts == ("PUK", "New PIN", "New PIN again")
    assert typed(request, "12345678", *["654321"] * 2)[5:] == b"12345678654321\xff\xff"
    first = "1E1E0200000000080400020116080000000000000D000000 002C018108 FFFFFFFF31323334"
    assert typed(pin_request.to_modify(h(first)), "5678") == h("002C018108") + b"56781234"
    second = "1E1E02000000080804030203160800000000000015000000 002C008110 FFFFFFFF31323334"
    request = pin_request.to_modify(h(second + "FF" * 8))
    assert typed(request, "5678", *["4321"] * 2)[5:] == b"567812344321" + b"\xff" * 4
    with pytest.raises(pin_request.BadRequest):  # the host would choose the new PIN
        pin_request.to_verify(PIV_VERIFY.replace(h("00200080"), h("002C0080")))


def test_scriptors_files():
    text = (
        "#!/usr/bin/env scriptor\nRESET\n00 A4 04 00 02\\\n\n# name\n3F 00\n00B00000\nexit\nnotes"
    )
    steps = [("reset", b""), ("apdu", h("00A40400023F00")), ("apdu", h("00B00000"))]
    assert script.parse(text, "x") == steps
    with pytest.raises(Refusal, match="not continued"):
        script.parse("00 A4 04 00 \\\n", "x")


def test_pin_blocks_and_our_own_requests():
    assert pin_request.to_verify(FORMAT_2).fill(["12345"]) == h("0020000108 25 12345F FFFFFFFF")
    with pytest.raises(pin_request.BadRequest):  # PUT DATA would let the host read the PIN back
        pin_request.to_verify(PIV_VERIFY.replace(h("00200080"), h("00DB3FFF")))
    with pytest.raises(pin_request.BadRequest):  # under the prompt "PIN", this would set another
        pin_request.to_verify(PIV_VERIFY.replace(h("00200080"), h("00240080")))
    sent = []
    answers = {
        part10.GET_FEATURES: h("0604 00000006 0704 00000007 0A04 0000000A"),
        10: h("1002 02 00"),
    }
    features = Features(lambda code, data: answers.get(code) or sent.append(data) or h("9000"))
    card, pad = Piv(Card()), Pinpad(features, threading.Event())
    card.verify(pad)
    card.change_pin(pad)
    assert sent == [PIV_VERIFY, PIV_MODIFY]


@seeded(
    st.text("0123456789abcdefxX :,#/\n\0é", max_size=30), st.sampled_from(["", "mct ", "reset "])
)
def test_apdu_script(text, word):
    assert all(isinstance(data, bytes) for _, data in named(script.parse, word + text, "x") or ())


@pytest.mark.parametrize(
    ("name", "device"),
    [('a"\nLIBPATH /x', "unix:/run/a"), ("token", "unix:/run/a b"), ("ü", "unix:/a")],
)
def test_reader_entry_takes_nothing_that_could_break_pcscd(name, device):
    with refused(Failure.BAD_SETUP, "is not a name|cannot take"):
        pairing.reader_entry(name, device)
