"""A desk whose readers are tokens behind our own driver: event-driven, and with keypads."""

import functools
import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from handlerd.demo.stack import wait_for
from handlerd.pcsc import part10
from handlerd.pcsc.part10 import Feature, Outcome, Property
from handlerd.token import keypad, pairing, transport
from handlerd.token.reader import Reader
from handlerd.token.server import Server
from tests.support.desk import Desk
from tests.support.station import write_secret

SOURCE = Path(__file__).parents[2] / "native/ifd"
SANITIZE = "-g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
DIRECT = Feature.VERIFY_PIN_DIRECT, Feature.MODIFY_PIN_DIRECT
WATCHED = Feature.VERIFY_PIN_START, Feature.MODIFY_PIN_START


@functools.cache
def build(target="libifdhandlerd.so", sanitized=False):
    out = Path(tempfile.mkdtemp(dir="/run"))
    flags = [f"CFLAGS={SANITIZE}"] * sanitized
    subprocess.run(["make", "-s", "-C", SOURCE, f"OUT={out}", out / target, *flags], check=True)
    return out / target


def asan():
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True)
    return {"LD_PRELOAD": runtime.strip()}


def soft_card(desk):
    """A file for `handlerd token --virtual`, whose card is enrolled for alice."""
    card = desk.enrolled()
    form = PrivateFormat.PKCS8, NoEncryption()
    pem = card.key.private_bytes(Encoding.PEM, *form) + card.certificate.public_bytes(Encoding.PEM)
    return str(write_secret(desk.directory / "card.pem", pem.decode()))


class Token:
    """It keeps all that the host has sent it and been sent."""

    def __init__(self, path):
        self.path, self.keypad, self.traffic = path, keypad.Keypad(), []
        self.equip(None)

    def equip(self, way, firewall=None, usb_id=None):
        """While it is off. `way` is the kind of PIN entry that it offers, if any."""
        self.reader = reader = Reader(self.keypad if way else None)
        for feature in {*DIRECT, *WATCHED}.difference(way) if way else ():
            del reader.features[feature]
        if usb_id:
            reader.properties |= dict(zip((Property.VENDOR, Property.PRODUCT), usb_id, strict=True))
            reader.features |= {
                Feature.CCID_ESC_COMMAND: lambda data: b"escaped " + data,
                Feature.MCT_READER_DIRECT: lambda data: data[::-1] + b"\x90\x00",
                Feature.MCT_UNIVERSAL: self._mct,
            }
        real = reader.answer

        def answer(function, values):
            if firewall and function == 7 and values[3][1] in (0x20, 0x24, 0x32):
                return b"\x07" + bytes(4) + b"\x02\0\0\0" + bytes.fromhex(firewall) + bytes(8)
            reply = real(function, values)
            self.traffic += [*(value for value in values if isinstance(value, bytes)), reply]
            return reply

        reader.answer = answer
        self.server = Server(reader, transport.Unix(self.path))

    def _mct(self, data):
        source, destination, size = part10.MCT.unpack_from(data)
        assert size == len(data) - 4
        return part10.MCT.pack(destination, source, 3) + bytes([destination]) + b"\x90\x00"

    def type(self, *entries):
        """Each is followed by OK."""
        wait_for(lambda: self.keypad.display, "the keypad to ask")
        for key in "".join(f"{entry}\n" for entry in entries):
            self.keypad.press(key)

    def fail_with(self, outcome: Outcome):
        for feature in (*DIRECT, Feature.VERIFY_PIN_START):
            if feature in self.reader.features:
                self.reader.features[feature] = lambda _: outcome.to_bytes(2)


class TokenDesk(Desk):
    def __init__(self, directory, count=2):
        super().__init__(directory)
        self.tokens = [Token(directory / f"token{number}") for number in range(count)]
        self.token, self.sanitized = self.tokens[0], False
        self.readers = [f"Virtual PCD {number:02X} 00" for number in range(count)]

    def __exit__(self, *_):
        log = self.log("pcscd") if "pcscd" in self.processes else ""
        super().__exit__()
        for token in self.tokens:
            token.server.switch_off()
        assert "Sanitizer" not in log
        assert "runtime error" not in log

    def start_all(self):
        for token in self.tokens:
            token.server.switch_on()
        return super().start_all()

    def start_pcscd(self):
        driver = build(sanitized=self.sanitized)
        entries = [
            pairing.reader_entry("Virtual PCD", f"unix:{t.path}", driver) for t in self.tokens
        ]
        with mock.patch.dict(os.environ, asan() if self.sanitized else {}):
            self.start_pcscd_with("\n".join(entries))

    def settle(self):
        """Until the daemon has read every card that is in."""

        def states():
            readers = self.peer.get("Readers")
            return [readers[name]["state"] in ("present", "authenticated") for name in self.readers]

        wait_for(lambda: states() == [bool(t.reader.slot[0]) for t in self.tokens], "the daemon")

    def insert(self, card, slot=0, wait=True):
        self.tokens[slot].reader.insert(card)
        if wait:
            self.wait_for_card(slot, True)

    def pull(self, slot=0, wait=True):
        self.tokens[slot].reader.pull()
        if wait:
            self.wait_for_card(slot, False)
