"""Encrypting a password to a card's public key. docs/interfaces.md describes the scheme."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, x25519
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards import decrypting
from handlerd.cards.card import DecryptionKey
from handlerd.errors import bad_setup

_CONTEXT = b"handlerd keyring v1\0"
_NONCE = bytes(12)  # each key encrypts one password, once


@dataclass(frozen=True)
class Sealed:
    for_card: bytes  # a secret that RSA has encrypted, or the public point of a one-time key
    ciphertext: bytes


def seal(password: bytes, user: str, key: DecryptionKey) -> Sealed:
    public = decrypting.public_key(key.public)
    if isinstance(public, rsa.RSAPublicKey):
        oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
        secret = os.urandom(32)
        for_card = public.encrypt(secret, oaep if key.oaep else padding.PKCS1v15())
    elif isinstance(public, ec.EllipticCurvePublicKey):
        once = ec.generate_private_key(public.curve)
        secret = once.exchange(ec.ECDH(), public)
        for_card = once.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    elif public:
        other = x25519.X25519PrivateKey.generate()
        secret, for_card = other.exchange(public), other.public_key().public_bytes_raw()
    else:
        raise bad_setup("The card's key for decrypting is damaged.")
    return Sealed(for_card, _cipher(secret, key, for_card).encrypt(_NONCE, password, user.encode()))


def unseal(
    sealed: Sealed, user: str, key: DecryptionKey, decrypt: Callable[[bytes], bytes]
) -> bytes:
    cipher = _cipher(decrypt(sealed.for_card), key, sealed.for_card)
    try:
        return cipher.decrypt(_NONCE, sealed.ciphertext, user.encode())
    except InvalidTag:
        raise bad_setup("The stored password is damaged, or is for another key.") from None


def _cipher(secret: bytes, key: DecryptionKey, for_card: bytes) -> AESGCM:
    info = _CONTEXT + key.public + for_card
    return AESGCM(HKDF(hashes.SHA256(), 32, salt=None, info=info).derive(secret))
