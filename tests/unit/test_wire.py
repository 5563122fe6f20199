"""The byte examples of NIST IR 7206, appendix D, at the token and at the driver."""

import ctypes
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from handlerd.demo.stack import wait_for
from handlerd.token import wire
from handlerd.token.keypad import CANCEL, Keypad
from handlerd.token.reader import Reader
from tests.support.remote import build

h = bytes.fromhex
PRESENCE = h("09 00000000")
CAPABILITY, CAPABILITY_REPLY = h("03 00000000 02000042 01000000"), h("03 00000000 01000000 01")
VERIFY = h("00200000 08 30303030 00000000" + "00 82 04 00 0404 02 00 0409 00 000000")
CONTROL = h("08 00000000 1B000000") + VERIFY + h("08010000")
CANCELLED = h("08 00000000 01000000 00")


class Card:
    atr, last = h("3B00"), b""

    def reset(self):
        pass

    def transmit(self, apdu):
        self.last = apdu
        return h("9000") if b"1234" in apdu else h("63C2")


def ask(reader, request):
    function, values, rest = wire.decode(wire.REQUESTS, request)
    assert (rest, wire.encode(wire.REQUESTS, function, *values)) == (b"", request)
    return reader.answer(function, values)


def test_token_answers_presence_and_capabilities():
    reader = Reader(Keypad())
    assert ask(reader, PRESENCE) == h("09 68020000")
    reader.insert(Card())
    assert ask(reader, PRESENCE) == h("09 67020000")
    assert ask(reader, CAPABILITY) == CAPABILITY_REPLY
    assert ask(reader, h("03 00000000 03000042 01000000")) == h("03 58020000 00000000")


@pytest.mark.parametrize(
    ("keys", "reply"),
    [
        (CANCEL, CANCELLED),
        ("1234\n", h("08 00000000 00000000")),
        ("4321\n", h("08 00000000 02000000 63C2")),
    ],
)
def test_token_answers_the_reports_control(keys, reply):
    reader = Reader(keypad := Keypad())
    reader.insert(card := Card())
    assert ask(reader, h("06 00000000 F4010000 21000000")) == h("06 00000000 02000000 3B00")
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(ask, reader, CONTROL)
        wait_for(lambda: keypad.display, "the keypad")
        for key in keys:
            keypad.press(key)
        assert answer.result(30) == reply
    assert card.last == (b"" if keys == CANCEL else h("0020000008") + keys[:4].encode() + bytes(4))


def test_command_for_one_card_never_reaches_the_next():
    (reader := Reader()).insert(Card())
    ask(reader, h("06 00000000 F4010000 21000000"))
    reader.insert(other := Card())
    reply = ask(reader, wire.encode(wire.REQUESTS, 7, 0, 1, 8, b"1234", 258))
    assert (reply[:5], other.last) == (h("07 68020000"), b"")


class Driver:
    """The library itself, as pcscd would call it, with the test as its token."""

    def __init__(self, path):
        self.library = ctypes.CDLL(build())
        with socket.create_server(str(path), family=socket.AF_UNIX) as listener:
            assert self.call("CreateChannelByName", f"unix:{path}".encode()) == 0
            self.link = listener.accept()[0]
        assert self.link.recv(99) == h("0B 00000000")
        self.link.sendall(h("0B 67020000 01000000"))
        size, pointer = ctypes.c_ulong(8), ctypes.c_void_p()
        assert self.call("GetCapabilities", 0x0FB3, ctypes.byref(size), ctypes.byref(pointer)) == 0
        wait = ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_ulong, ctypes.c_int)(pointer.value)
        self.wait = lambda: wait(0, 30_000)
        self.wait()

    def call(self, name, *arguments):
        values = [ctypes.c_ulong(a) if isinstance(a, int) else a for a in (0, *arguments)]
        return getattr(self.library, f"IFDH{name}")(*values)


@pytest.fixture
def driver(tmp_path_factory):
    driver = Driver(tmp_path_factory.mktemp("d") / "s")
    yield driver
    assert driver.call("CloseChannel") == 0
    driver.link.close()


def test_driver_sends_the_reports_bytes(driver):
    size, answer = ctypes.c_ulong(1), ctypes.create_string_buffer(264)
    with ThreadPoolExecutor() as pool:
        for arguments, request, reply, value in (
            (
                ("GetCapabilities", 0x42000002, ctypes.byref(size), answer),
                CAPABILITY,
                CAPABILITY_REPLY,
                b"\1",
            ),
            (
                ("Control", 0x42000002, VERIFY, 27, answer, 264, ctypes.byref(size)),
                CONTROL,
                CANCELLED,
                b"\0",
            ),
        ):
            result = pool.submit(driver.call, *arguments)
            assert driver.link.recv(99) == request
            driver.link.sendall(reply)
            assert (result.result(30), answer[: size.value]) == (0, value)


def test_driver_shows_every_removal_to_the_event_thread(driver):
    assert driver.call("ICCPresence") == 615
    driver.link.sendall(h("0B 67020000 03000000"))
    wait_for(lambda: driver.call("ICCPresence") == 616, "the removal")
    states = [(driver.wait(), driver.call("ICCPresence"))[1] for _ in range(2)]
    assert states == [616, 615]


def test_token_that_only_shows_signs_of_life_cannot_hold_a_call(driver):
    size, answer = ctypes.c_ulong(33), ctypes.create_string_buffer(33)
    with ThreadPoolExecutor() as pool:
        result = pool.submit(driver.call, "PowerICC", 500, answer, ctypes.byref(size))
        while not result.done():
            with suppress(ConnectionError):
                driver.link.sendall(h("0B 67020000 01000000"))
            time.sleep(0.2)
    assert (result.result(), size.value, driver.call("ICCPresence")) == (613, 0, 616)


def test_parser_of_the_driver_under_asan():
    output = subprocess.check_output([build("fuzz")], text=True)
    assert int(output.split()[0]) > 100_000
