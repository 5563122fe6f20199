"""What a card is asked to sign, for the kinds that add nothing of their own to it."""

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from handlerd.cards.card import CURVES, Key, Signature

# This keeps our signatures from meaning anything in another protocol that uses the same key.
CONTEXT = b"handlerd card authentication v1\0"
_SHA256_DIGEST_INFO = bytes.fromhex("3031300d060960864801650304020105000420")


def to_be_signed(key: Key, challenge: bytes) -> bytes:
    """A digest, in a DigestInfo for RSA. Also for Ed25519, of which a CanoKey signs 32 bytes."""
    digest = hashes.Hash.hash(key.hash, CONTEXT + challenge)
    return _SHA256_DIGEST_INFO + digest if key.modulus_size else digest


def from_plain(key: Key, value: bytes) -> Signature:
    """For a card that gives the two numbers of an ECDSA signature side by side, without DER."""
    if key in CURVES:
        half = len(value) // 2
        value = encode_dss_signature(int.from_bytes(value[:half]), int.from_bytes(value[half:]))
    return Signature(CONTEXT, value)
