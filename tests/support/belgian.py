"""A Belgian identity card, as far as OpenSC's driver and its PKCS#15 reader need one.

The source is OpenSC's card-belpic.c, for applet 1.7. The PIN is sent in BCD, so the driver refuses
letters. It never asks the card for its tries.
"""

from cryptography.hazmat.primitives.asymmetric.rsa import generate_private_key

from handlerd.cards.tlv import encode
from handlerd.trust.certificates import to_der
from tests.support.cards import CA, PIN

_OK, _KEY = b"\x90\x00", 0x82
_ = bytes.fromhex


def _sequence(*parts):
    return encode(0x30, b"".join(parts))


def _path(name):
    return _sequence(encode(0x04, _(f"3F005015{name}")))


def _files(certificate):
    """A PKCS#15 application with one PIN, one key and its certificate."""
    label, key_id, pin_id = encode(0x0C, b"Holder"), _("040102"), _("040101")
    private = _("030206C0")
    in_bcd = _sequence(_("0302020C 0A0100 020104 020108 02010C 800101 0401FF"))
    key_use = _sequence(key_id, _("03020520 030203B8 02020082"))
    lists = {
        0xA0: _sequence(
            _sequence(label, private, pin_id),
            key_use,
            encode(0xA1, _sequence(_path("4B02"), _("02020800"))),
        ),
        0xA4: _sequence(
            _sequence(label), _sequence(key_id), encode(0xA1, _sequence(_path("4300")))
        ),
        0xA8: _sequence(_sequence(label, private), _sequence(pin_id), encode(0xA1, in_bcd)),
    }
    application = encode(0x4F, _("A000000063") + b"PKCS-15") + encode(0x51, _("3F005015"))
    return {f"44{tag:X}": content for tag, content in lists.items()} | {
        "2F00": encode(0x61, application),
        "5031": b"".join(encode(tag, _path(f"44{tag:X}")) for tag in lists),
        "5032": _sequence(
            _("020100"), encode(0x04, b"12345678"), encode(0x80, b"eID"), _("03020430")
        ),
        "4300": to_der(certificate),
        **dict.fromkeys(("3F00", "5015", "4B02"), b""),
    }


class Belgian:
    atr = _("3B9813400AA503010101AD1311")

    def __init__(self, *extensions):
        self._key = generate_private_key(65537, 2048)
        self._files = _files(CA.issue("alice", self._key, *extensions))
        self.tries_left, self.pins_sent = 3, 0
        self.reset()

    def reset(self):
        self._verified, self._file, self._signature = False, b"", b""

    def transmit(self, apdu):
        data = apdu[5 : 5 + apdu[4]] if len(apdu) > 5 else b""
        match apdu[:2].hex().upper():
            case "80E4":  # GET CARD DATA, with the applet's version
                return bytes(21) + _("1700000000000F") + _OK
            case "00A4" if apdu[2] != 4 and (name := data[-2:].hex().upper()) in self._files:
                self._file = self._files[name]
                return _OK
            case "00A4":
                return _("6A82")
            case "00B0":
                start = int.from_bytes(apdu[2:4])
                part = self._file[start : start + (apdu[4] or 256)]
                return part + _OK if part else _("6B00")
            case "0020" if data:
                return self._verify(data[1:].hex()[: data[0] & 15])
            case "0022":
                return _OK if data[-1] == _KEY else _("6A88")
            case "002A":
                return self._sign(data)
            case "00C0":
                return self._signature + _OK
        return _("6D00")

    def _verify(self, pin):
        self.pins_sent += 1
        if not self.tries_left:
            return _("6983")
        self._verified = pin == PIN
        self.tries_left = 3 if self._verified else self.tries_left - 1
        return _OK if self._verified else bytes([0x63, 0xC0 | self.tries_left])

    def _sign(self, digest_info):
        if not self._verified:
            return _("6982")
        block, key = b"\1" + (b"\0" + digest_info).rjust(254, b"\xff"), self._key.private_numbers()
        self._signature = pow(int.from_bytes(block), key.d, key.public_numbers.n).to_bytes(256)
        return _("6100")
