"""What a virtual card does with a private key."""

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils, x25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards import tlv
from handlerd.cards.apdu import Status
from handlerd.virtual.chip import StatusError, require

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey
DecryptingKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | x25519.X25519PrivateKey
_HASHES = {32: hashes.SHA256(), 48: hashes.SHA384(), 64: hashes.SHA512()}


def public_parts(key: PrivateKey | DecryptingKey) -> bytes:
    """As PIV and OpenPGP cards give a public key: the modulus and the exponent, or the point."""
    if isinstance(key, rsa.RSAPrivateKey):
        numbers = key.public_key().public_numbers()
        modulus = numbers.n.to_bytes(key.key_size // 8)
        return tlv.encode(0x81, modulus) + tlv.encode(0x82, numbers.e.to_bytes(3))
    if isinstance(key, ec.EllipticCurvePrivateKey):
        form = Encoding.X962, PublicFormat.UncompressedPoint
        return tlv.encode(0x86, key.public_key().public_bytes(*form))
    return tlv.encode(0x86, key.public_key().public_bytes_raw())


def raw_rsa(key: rsa.RSAPrivateKey, block: bytes) -> bytes:
    numbers, value, size = key.private_numbers(), int.from_bytes(block), key.key_size // 8
    require(len(block) == size and value < numbers.public_numbers.n, Status.WRONG_DATA)
    by_p, by_q = pow(value, numbers.dmp1, numbers.p), pow(value, numbers.dmq1, numbers.q)
    return (by_q + numbers.q * ((by_p - by_q) * numbers.iqmp % numbers.p)).to_bytes(size)


def padded_rsa(key: rsa.RSAPrivateKey, digest_info: bytes) -> bytes:
    """A signature of PKCS#1 v1.5."""
    return raw_rsa(key, b"\0\1" + (b"\0" + digest_info).rjust(key.key_size // 8 - 2, b"\xff"))


def ecdsa(key: ec.EllipticCurvePrivateKey, digest: bytes) -> bytes:
    """In DER."""
    size = key.key_size // 8
    return key.sign(digest[:size].rjust(size, b"\0"), ec.ECDSA(utils.Prehashed(_HASHES[size])))


def decrypt(key: PrivateKey | DecryptingKey, value: bytes) -> bytes:
    """With the padding of PKCS#1 v1.5, or else by key agreement with this point."""
    try:
        if isinstance(key, rsa.RSAPrivateKey):
            return key.decrypt(value, padding.PKCS1v15())
        if isinstance(key, ec.EllipticCurvePrivateKey):
            point = ec.EllipticCurvePublicKey.from_encoded_point(key.curve, value)
            return key.exchange(ec.ECDH(), point)
        if isinstance(key, x25519.X25519PrivateKey):
            return key.exchange(x25519.X25519PublicKey.from_public_bytes(value))
    except ValueError:
        pass
    raise StatusError(Status.WRONG_DATA)
