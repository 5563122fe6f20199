"""Stand-in certificates, for a key that has none and for a card that has only a serial number.

They let everything above cards/ treat all cards alike. A stand-in has no signature, so no CA can
vouch for it, and it counts only when it is enrolled. Enrolments are filed under its fingerprint:
never change a byte of how it is made.
"""

from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards import tlv
from handlerd.cards.apdu import card_error
from handlerd.cards.card import CURVES, Key
from handlerd.cards.tlv import encode
from handlerd.errors import Refusal

_SEQUENCE, _SET, _UTF8 = 0x30, 0x31, 0x0C
_VERSION, _PUBLIC_KEY = 0xA0, 5  # a tag, and a place among the fields after it
_SERIAL_NUMBER = bytes.fromhex("020101")
_COMMON_NAME = bytes.fromhex("0603550403")
_NO_ALGORITHM = bytes.fromhex("3005 0603 883701")  # 2.999.1, from the arc for examples
_NO_BITS = bytes.fromhex("030100")
_ALWAYS = encode(_SEQUENCE, encode(0x17, b"700101000000Z") + encode(0x18, b"99991231235959Z"))


def for_key(public_key_info: bytes) -> bytes:
    return _certificate("Key without a certificate", public_key_info)


def for_parts(kind: Key, parts: dict[int, bytes]) -> bytes:
    """For a public key as PIV and OpenPGP cards give it: modulus and exponent, or a point."""
    key: rsa.RSAPublicKey | ec.EllipticCurvePublicKey | ed25519.Ed25519PublicKey
    try:
        if kind.modulus_size:
            exponent, modulus = int.from_bytes(parts[0x82]), int.from_bytes(parts[0x81])
            key = rsa.RSAPublicNumbers(exponent, modulus).public_key()
        elif kind in CURVES:
            key = ec.EllipticCurvePublicKey.from_encoded_point(CURVES[kind], parts[0x86])
        else:  # some cards put a byte before it
            key = ed25519.Ed25519PublicKey.from_public_bytes(parts[0x86][-32:])
    except (KeyError, ValueError):
        raise card_error("its public key is damaged") from None
    return for_key(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))


def public_key_info(der: bytes) -> bytes:
    """Of any certificate. Empty if it is damaged."""
    with suppress(Refusal, IndexError):
        signed = next(tlv.items(tlv.field(der, _SEQUENCE)), (0, b""))[1]
        fields = [value for tag, value in tlv.items(signed) if tag != _VERSION]
        return encode(_SEQUENCE, fields[_PUBLIC_KEY])
    return b""


def for_serial(name: str) -> bytes:
    """It has no key, so it can never log in."""
    return _certificate(name, encode(_SEQUENCE, _NO_ALGORITHM + _NO_BITS))


def _certificate(name: str, public_key_info: bytes) -> bytes:
    attribute = encode(_SEQUENCE, _COMMON_NAME + encode(_UTF8, name.encode()))
    names = encode(_SEQUENCE, encode(_SET, attribute))
    signed = _SERIAL_NUMBER + _NO_ALGORITHM + names + _ALWAYS + names + public_key_info
    return encode(_SEQUENCE, encode(_SEQUENCE, signed) + _NO_ALGORITHM + _NO_BITS)
