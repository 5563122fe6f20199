"""The static keys of a secure channel, and the file that holds them."""

from dataclasses import dataclass, field
from pathlib import Path

from handlerd import files
from handlerd.cards.scp import des_ecb
from handlerd.key_value_file import Properties

TEST_KEY = bytes(range(0x40, 0x50))  # what blank cards come with; everybody knows it
NAMES = ("authKey", "macKey", "keyVersion", "diversification")


@dataclass(frozen=True)
class Keys:
    enc: bytes = field(repr=False)
    mac: bytes = field(repr=False)
    version: int = 0  # 0 asks for the card's first set
    visa2: bool = False

    def for_card(self, identity: bytes) -> tuple[bytes, bytes]:
        """`identity` is the first ten bytes of the card's answer to Initialize Update."""
        if not self.visa2:
            return self.enc, self.mac
        serial = identity[:2] + identity[4:8]
        enc, mac = (serial + bytes([0xF0, n]) + serial + bytes([0x0F, n]) for n in (1, 2))
        return des_ecb(self.enc, enc), des_ecb(self.mac, mac)


def parse(properties: Properties) -> Keys:
    visa2 = properties.choice("diversification", "none", "visa2") == "visa2"
    enc = properties.hex("authKey", (16,) if visa2 else (16, 24, 32))
    version = properties.hex("keyVersion", (1,), default=b"\0")[0]
    return Keys(enc, properties.hex("macKey", (len(enc),)), version, visa2)


def load(path: Path) -> Keys:
    files.check_secret(path)
    return parse(Properties(path, NAMES))
