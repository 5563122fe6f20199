"""A throw-away CA that makes virtual cards. Its keys never leave memory."""

from datetime import UTC, datetime, timedelta
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.cards.card import CURVES, Key
from handlerd.virtual.keys import PrivateKey


def new_key(kind: Key = Key.P_256) -> Any:
    if curve := CURVES.get(kind):
        return ec.generate_private_key(curve)
    if kind is Key.ED25519:
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(65537, int(kind.value.removeprefix("RSA-")))


class Issuer:
    """A root CA, or with `parent` an intermediate one."""

    def __init__(self, name: str, parent: "Issuer | None" = None) -> None:
        self.name = _name(name)
        self.key = new_key()
        authority = x509.BasicConstraints(ca=True, path_length=None)
        self.certificate = (parent or self).issue(name, self.key, authority)

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(Encoding.PEM)

    def issue(
        self,
        name: str,
        key: PrivateKey,
        *extensions: x509.ExtensionType,
        lifetime: timedelta = timedelta(days=365),
    ) -> x509.Certificate:
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            self.name,
            _name(name),
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(days=30),
            now + lifetime,
        )
        for extension in extensions:
            critical = isinstance(extension, x509.BasicConstraints | x509.KeyUsage)
            builder = builder.add_extension(extension, critical)
        edwards = isinstance(self.key, ed25519.Ed25519PrivateKey)
        return builder.sign(self.key, None if edwards else hashes.SHA256())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
