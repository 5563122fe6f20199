"""The station's CA: one that it creates, or one that OpenSSL made."""

import functools
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd import files
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.station import register, settings
from handlerd.station.holder import Holder, key_usage
from handlerd.station.settings import Settings
from handlerd.trust import certificates
from handlerd.trust.reading import asn1, bundles

_SigningKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey
_SLACK = timedelta(minutes=10)  # for machines whose clocks are behind


def create(path: Path, name: str, days: int, passphrase: Callable[[], bytes]) -> Settings:
    """Also writes the settings, if there are none. Never replaces a key or a certificate."""
    subject, key = (
        x509.Name([Holder.attribute("CN", name)]),
        ec.generate_private_key(ec.SECP384R1()),
    )
    if not path.exists():
        files.make_directory(path.parent, 0o700)
        files.write_atomically(path, settings.TEMPLATE.encode(), 0o600)
    station = Settings(path)
    if taken := [file for file in (station.ca_certificate, station.ca_key) if files.exists(file)]:
        raise bad_setup(f"{taken[0]} exists already, and is left as it is")
    secret = serialization.BestAvailableEncryption(passphrase())
    now, serial = datetime.now(UTC), x509.random_serial_number()
    certificate = (
        x509.CertificateBuilder(
            subject, subject, key.public_key(), serial, now - _SLACK, now + timedelta(days)
        )
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(key_usage(ca=True), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA384())
    )
    pem = key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, secret)
    files.write_atomically(station.ca_key, pem, 0o600)
    files.write_atomically(station.ca_certificate, certificate.public_bytes(Encoding.PEM), 0o644)
    return station


class Authority:
    """Creating it opens the key, so that a wrong passphrase shows before a card is touched."""

    def __init__(self, station: Settings, passphrase: Callable[[], bytes]) -> None:
        self._station = station
        self.register = register.Register(station)
        candidates = bundles.load_certificates(station.ca_certificate)
        key = bundles.load_private_key(station.ca_key, passphrase)
        if not isinstance(key, _SigningKey):
            raise bad_setup(f"{station.ca_key}: expected an RSA, EC or Ed25519 key")
        self._key = key
        matching = [ca for ca in candidates if ca.public_key() == self._key.public_key()]
        if not matching:
            raise bad_setup(f"{station.ca_key} is not the key of {station.ca_certificate}")
        self.certificate = matching[0]
        self._digest = None if isinstance(self._key, ed25519.Ed25519PrivateKey) else hashes.SHA256()

    def prepare(self, holder: Holder, days: int) -> Callable[[CertificatePublicKeyTypes], bytes]:
        """Do now all that can fail. The result certifies a key, and gives the DER."""
        now = datetime.now(UTC)
        end = min(now + timedelta(days), self.certificate.not_valid_after_utc)
        if end <= now:
            raise bad_setup(f"{self._station.ca_certificate}: it expired on {end:%Y-%m-%d}")
        builder = x509.CertificateBuilder(
            self.certificate.subject,
            holder.subject,
            serial_number=self.register.take_serial(),
            not_valid_before=now - _SLACK,
            not_valid_after=end,
        ).add_extension(self._identifier(), critical=False)
        for extension, critical in holder.extensions():
            builder = builder.add_extension(extension, critical)
        if url := self._station.crl_url:
            point = x509.DistributionPoint([x509.UniformResourceIdentifier(url)], None, None, None)
            builder = builder.add_extension(x509.CRLDistributionPoints([point]), critical=False)
        return functools.partial(self._certify, builder)

    def has_issued(self, certificate: x509.Certificate) -> bool:
        algorithm = asn1.certificate(certificate)["signature_algorithm"]
        signed = (
            certificates.signed_part(certificate),
            algorithm,
            certificates.signature(certificate),
        )
        return asn1.is_signed_by(self.certificate, *signed)

    def check_renewable(self, certificate: x509.Certificate) -> None:
        if not self.has_issued(certificate):
            raise Refusal(Failure.UNTRUSTED, "The card's certificate is not from this CA.")
        if certificate.serial_number in self._revoked()[0]:
            raise Refusal(Failure.REVOKED, "The card's certificate has been revoked.")

    def publish(self, days: int) -> x509.CertificateRevocationList:
        """Write the CRL: all that the register says is revoked, and all that the last one did."""
        path = self._station.crl.resolve()
        with register.exclusively(path.parent):
            entries, number = self._revoked()
            now = datetime.now(UTC)
            crl = (
                x509.CertificateRevocationListBuilder(
                    self.certificate.subject, now, now + timedelta(days), [], [*entries.values()]
                )
                .add_extension(x509.CRLNumber(max(number + 1, int(time.time()))), critical=False)
                .add_extension(self._identifier(), critical=False)
                .sign(self._key, self._digest)
            )
            encoding = Encoding.PEM if path.suffix.lower() == ".pem" else Encoding.DER
            files.write_atomically(path, crl.public_bytes(encoding), 0o644)
        return crl

    def _certify(self, builder: x509.CertificateBuilder, key: CertificatePublicKeyTypes) -> bytes:
        identifier = x509.SubjectKeyIdentifier.from_public_key(key)
        builder = builder.public_key(key).add_extension(identifier, critical=False)
        self.register.add(certificate := builder.sign(self._key, self._digest))
        return certificates.to_der(certificate)

    def _revoked(self) -> tuple[dict[int, x509.RevokedCertificate], int]:
        """The entries by serial number, and the number of the last CRL."""
        entries: dict[int, x509.RevokedCertificate] = {}
        number, path = 0, self._station.crl
        data = files.read_bytes(path, bundles.MAX_CRL) if files.exists(path) else None
        for crl in bundles.crls(data, str(path)) if data is not None else ():
            if crl.issuer != self.certificate.subject:
                raise bad_setup(f"{path}: this is another CA's CRL; change crlFname")
            entries |= {entry.serial_number: entry for entry in crl}
            for extension in crl.extensions:
                if isinstance(extension.value, x509.CRLNumber):
                    number = extension.value.crl_number
        for serial, moment in self.register.revoked().items():
            entries[serial] = x509.RevokedCertificateBuilder(serial, moment).build()
        return entries, number

    def _identifier(self) -> x509.AuthorityKeyIdentifier:
        if own := certificates.extension(self.certificate, x509.SubjectKeyIdentifier):
            return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own)
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
