"""Whom a card is for: the names in its certificate, and what that certificate is good for."""

import re
from dataclasses import dataclass
from typing import Self

from asn1crypto.core import UTF8String
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from handlerd.cards.enroller import MAX_USER_ID
from handlerd.errors import bad_setup
from handlerd.trust import certificates

_OIDS = {"CN": x509.NameOID.COMMON_NAME, "UID": x509.NameOID.USER_ID}
_MAX_NAMES = 1024  # bytes, for the subject and for each address


@dataclass(frozen=True)
class Holder:
    subject: x509.Name
    other_names: tuple[x509.GeneralName, ...]

    @classmethod
    def named(
        cls, user: str, name: str = "", under: str = "", email: str = "", upn: str = ""
    ) -> Self:
        """`under` is the rest of the subject, as RFC 4514 writes it."""
        try:
            rest = x509.Name.from_rfc4514_string(under, certificates.ATTRIBUTES).rdns
        except ValueError:
            raise bad_setup(f'{under!r:.80} is not a name like "OU=Staff,O=Example,C=US"') from None
        own = [cls.attribute("UID", user), cls.attribute("CN", name or user)]
        subject = x509.Name([*rest, *(x509.RelativeDistinguishedName([part]) for part in own)])
        if len(subject.public_bytes()) > _MAX_NAMES:
            raise bad_setup(f"The subject is longer than the limit of {_MAX_NAMES} bytes.")
        for address in filter(None, (email, upn)):
            if not re.fullmatch(r"[!-?A-~]{1,64}@[A-Za-z0-9.-]{1,190}", address):
                raise bad_setup(f"{address!r:.80} is not an address like alice@example.com")
        others: list[x509.GeneralName] = [x509.RFC822Name(email)] if email else []
        others += [x509.OtherName(certificates.UPN, UTF8String(upn).dump())] if upn else []
        return cls(subject, tuple(others))

    @classmethod
    def of(cls, certificate: x509.Certificate) -> Self:
        others = certificates.extension(certificate, x509.SubjectAlternativeName) or ()
        return cls(certificate.subject, tuple(others))

    @staticmethod
    def attribute(label: str, text: str) -> x509.NameAttribute[str]:
        if not (text.isprintable() and 1 <= len(text.encode()) <= 64):
            raise bad_setup(f"{text!r:.80} is not a name of 1 to 64 printable bytes")
        return x509.NameAttribute(_OIDS[label], text)

    @property
    def user_id(self) -> bytes:
        """For the simple authentication of NIST IR 7206."""
        found = self.subject.get_attributes_for_oid(_OIDS["UID"])
        text = str(found[0].value) if found else certificates.spell(self.subject)
        return text.encode()[:MAX_USER_ID] or b"?"

    def extensions(self) -> list[tuple[x509.ExtensionType, bool]]:
        """Each with whether it is critical."""
        purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SMARTCARD_LOGON]
        names = [(x509.SubjectAlternativeName(self.other_names), False)] if self.other_names else []
        return [
            (x509.BasicConstraints(ca=False, path_length=None), True),
            (key_usage(ca=False), True),
            (x509.ExtendedKeyUsage(purposes), False),
            *names,
        ]


def key_usage(ca: bool) -> x509.KeyUsage:
    unused = "content_commitment key_encipherment data_encipherment key_agreement"
    return x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=ca,
        crl_sign=ca,
        **dict.fromkeys([*unused.split(), "encipher_only", "decipher_only"], False),
    )
