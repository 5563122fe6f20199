"""What the kinds of card share when they decrypt."""

import hashlib
import hmac
from contextlib import suppress

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa, x25519
from cryptography.hazmat.primitives.serialization import load_der_public_key

from handlerd.cards.apdu import card_error
from handlerd.cards.card import CURVES, STRONG_KEYS, Key

PublicKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey | x25519.X25519PublicKey
X25519_START = bytes.fromhex("302A300506032B656E032100")  # of its SubjectPublicKeyInfo
_HASH_SIZE = 32


def public_key(info: bytes) -> PublicKey | None:
    """None unless it is strong, and of a kind that can decrypt."""
    with suppress(ValueError, UnsupportedAlgorithm):
        key = load_der_public_key(info)
        if isinstance(key, PublicKey) and (isinstance(key, x25519.X25519PublicKey) or kind_of(key)):
            return key
    return None


def kind_of(key: PublicKey | None) -> Key | None:
    if isinstance(key, rsa.RSAPublicKey):
        return next((k for k in STRONG_KEYS if k.modulus_size * 8 == key.key_size), None)
    if isinstance(key, ec.EllipticCurvePublicKey):
        return next((kind for kind in CURVES if CURVES[kind].name == key.curve.name), None)
    return None


def shared_secret(key: PublicKey | None, answer: bytes) -> bytes:
    """Some cards give the whole point, and others only its first coordinate."""
    size = key.key_size // 8 if isinstance(key, ec.EllipticCurvePublicKey) else 32
    return answer[len(answer) % 2 :][:size]


def without_oaep(block: bytes) -> bytes:
    """For a card that does raw RSA. SHA-256 and no label (RFC 8017, 7.1.2)."""
    seed, data = block[1 : 1 + _HASH_SIZE], block[1 + _HASH_SIZE :]
    data = _unmasked(data, _unmasked(seed, data))
    marked = data[_HASH_SIZE:].lstrip(b"\0")
    expected = b"\0" + hashlib.sha256().digest() + b"\1"
    if not hmac.compare_digest(block[:1] + data[:_HASH_SIZE] + marked[:1], expected):
        raise card_error("it does not hold the key that this was encrypted to")
    return marked[1:]


def _unmasked(data: bytes, seed: bytes) -> bytes:
    counts = range(len(data) // _HASH_SIZE + 1)
    mask = b"".join(hashlib.sha256(seed + count.to_bytes(4)).digest() for count in counts)
    return bytes(a ^ b for a, b in zip(data, mask, strict=False))
