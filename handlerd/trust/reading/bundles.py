"""Certificates and CRLs in files and directories, in the forms that tools and people leave."""

import re
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from handlerd import files
from handlerd.errors import Refusal, bad_setup
from handlerd.text import printable
from handlerd.trust.certificates import DAMAGED, load, subject
from handlerd.trust.reading import armor, der

MAX_CERTIFICATES = 4 << 20
MAX_CRL = 64 << 20
# In a directory, renaming a file is a way to stop trusting it. A CRL can only refuse.
CERTIFICATE_NAMES = r"\.(pem|crt|cer|cert|der|p7b|p7c|sst|\d+)$"
CRL_NAMES = r"\.(pem|crl|der|r\d+)$"
ALL_BUT_BACKUPS = r"^(?!.*(~|\.(bak|old|orig|disabled|tmp|part|dpkg-\w+|rpm\w+))$)"
_OUR_LABELS = r"(TRUSTED |X509 )?CERTIFICATE|.*(CRL|REVOCATION).*|PKCS ?#?7( SIGNED DATA)?|CMS"
# The purposes that OpenSSL's TRUSTED CERTIFICATE may name: any, client authentication, logon.
_LOGIN_PURPOSES = set(map(bytes.fromhex, ("551D2500", "2B06010505070302", "2B060104018237140202")))
_STORED_OBJECTS = (0x20, 0x21)  # in an .sst file: a certificate, a CRL


@dataclass
class Contents:
    """All that a file holds, told apart by content: Windows labels anything a certificate."""

    certificates: list[x509.Certificate] = field(default_factory=list)
    crls: list[tuple[x509.CertificateRevocationList, bytes]] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)  # these are phrases that follow its name
    left_out: list[str] = field(default_factory=list)


def read(data: bytes) -> Contents:
    contents = Contents()
    for block in armor.blocks(data):
        where = f" at line {block.line}" if block.line else ""
        if block.commented_out and not _is_crl(block.data):  # a CRL can only refuse
            contents.left_out.append(f"the block{where} is commented out, and is not used")
            continue
        try:
            for part, trusted in _objects(block.data or b""):
                _add(contents, part, trusted, where)
        except (ValueError, struct.error):
            if block.label and not re.fullmatch(_OUR_LABELS, block.label):
                contents.left_out.append(f"the {block.label}{where} is not used")
            else:
                contents.damaged.append(f"has a damaged certificate or CRL{where}")
        except Refusal as refusal:
            contents.damaged.append(str(refusal))
    return contents


def expand(
    paths: Iterable[Path], names: str, left_out: Callable[[str], object] = str
) -> list[tuple[Path, bool]]:
    """Each file, and whether it was named itself or found in a directory."""
    found = []
    for path in paths:
        files.check_protected(path)
        try:
            inside = sorted(entry for entry in path.iterdir() if entry.name[0] != ".")
        except (NotADirectoryError, FileNotFoundError):
            found.append((path, True))
            continue
        except OSError as error:
            raise bad_setup(f"{path}: {error.strerror}") from None
        for entry in inside:
            if entry.is_dir():
                left_out(f"{entry}: a directory inside a directory is not read")
            elif re.search(names, entry.name, re.IGNORECASE):
                found.append((entry, False))
            else:
                left_out(f"{entry}: not read, because of the ending of its name")
    return found


def load_certificates(path: Path) -> list[x509.Certificate]:
    return certificates(files.read_bytes(path, MAX_CERTIFICATES), str(path))


def certificates(data: bytes, source: str, needed: bool = True) -> list[x509.Certificate]:
    """Raises if anything in the file is damaged."""
    contents = read(data)
    check(contents, source, "certificate", needed and not contents.certificates)
    return contents.certificates


def crls(data: bytes, source: str, needed: bool = True) -> list[x509.CertificateRevocationList]:
    contents = read(data)
    check(contents, source, "CRL", needed and not contents.crls)
    return [crl for crl, _ in contents.crls]


def check(contents: Contents, source: str, what: str, lacking: bool) -> None:
    if contents.damaged:
        raise bad_setup(f"{source}: {contents.damaged[0].replace('certificate or CRL', what)}")
    if lacking or contents == Contents():
        raise bad_setup("; ".join([f"{source}: holds no {what} as PEM or DER", *contents.left_out]))


def load_private_key(path: Path, passphrase: Callable[[], bytes]) -> PrivateKeyTypes:
    data, load = files.read_bytes(path, 1 << 20), serialization.load_der_private_key
    if "PRIVATE KEY-----" in (text := files.decode(data, "replace")):
        lines = (line.strip() for line in text.splitlines())
        data, load = "\n".join([*lines, ""]).encode(), serialization.load_pem_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:  # it is encrypted
            secret = passphrase()
            try:
                key = load(data, secret)
            except ValueError:
                raise bad_setup(f"{path}: wrong passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise bad_setup(f"{path}: holds no private key as PEM or DER") from None
    return key


def _objects(data: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each signed object, and False if OpenSSL's trust settings rule it out for logins."""
    if data.startswith(armor.SERIALIZED_STORE):
        position = len(armor.SERIALIZED_STORE)
        while (head := struct.unpack_from("<III", data, position))[0]:
            position += 12 + head[2]
            if head[0] in _STORED_OBJECTS:
                yield data[position - head[2] : position], True
        return
    elements, end = [der.element(data)], len(data.rstrip(b"\0\r\n\x1a "))
    while elements[-1].end < end:  # files that were joined, or a certificate and its settings
        elements.append(der.element(data, elements[-1].end))
    for previous, element, following in zip(
        [None, *elements], elements, [*elements[1:], None], strict=False
    ):
        if _is_signed(data, element):
            settings = following and not (_is_signed(data, following) or _is_bag(data, following))
            trusted = not (following and settings) or _allows_logins(data, following)
            yield data[element.start : element.end], trusted
        elif _is_bag(data, element):
            yield from ((data[part.start : part.end], True) for part in _in_bag(data, element))
        elif data[element.body :].startswith(b"\x02\x01\x03\x30"):
            raise bad_setup("is PKCS#12, which is for private keys; export the certificate alone")
        elif not (previous and _is_signed(data, previous) and element.tag == der.SEQUENCE):
            raise ValueError("neither a certificate nor a CRL")


def _is_crl(data: bytes | None) -> bool:
    with suppress(*DAMAGED):
        return x509.load_der_x509_crl(data or b"") is not None
    return False


def _tags(data: bytes, element: der.Element) -> list[int]:
    return [part.tag for part in der.children(data, element)] if element.tag == der.SEQUENCE else []


def _is_signed(data: bytes, element: der.Element) -> bool:
    return _tags(data, element) == [der.SEQUENCE, der.SEQUENCE, 0x03]


def _is_bag(data: bytes, element: der.Element) -> bool:
    return _tags(data, element) == [der.OID, der.FIRST_CONTEXT]


def _in_bag(data: bytes, bag: der.Element) -> Iterator[der.Element]:
    """The certificates and CRLs of PKCS#7, or the members of a Netscape certificate sequence."""
    _, wrapper = der.children(data, bag)
    for part in der.children(data, der.element(data, wrapper.body)):
        if part.tag in (der.FIRST_CONTEXT, der.SECOND_CONTEXT):
            yield from der.children(data, part)
        elif _is_signed(data, part):
            yield part


def _allows_logins(data: bytes, settings: der.Element) -> bool:
    purposes = {
        part.tag: {data[oid.body : oid.end] for oid in der.children(data, part)}
        for part in der.children(data, settings)
        if part.tag in (der.SEQUENCE, der.FIRST_CONTEXT)
    }
    trusted, rejected = purposes.get(der.SEQUENCE), purposes.get(der.FIRST_CONTEXT, set())
    return not rejected & _LOGIN_PURPOSES and (not trusted or bool(trusted & _LOGIN_PURPOSES))


def _add(contents: Contents, data: bytes, trusted: bool, where: str) -> None:
    with warnings.catch_warnings(action="ignore"):  # about oddities that do no harm
        with suppress(*DAMAGED):
            contents.crls.append((x509.load_der_x509_crl(data), data))
            return
        try:
            name = subject(certificate := load(data))
        except DAMAGED:
            name = _name_of_odd_certificate(data)
            contents.damaged.append(f"the certificate of {name} is damaged, and is not used")
            return
    if trusted:
        contents.certificates.append(certificate)
    else:
        contents.left_out.append(f"{name}{where} is marked as not trusted for logins")


def _name_of_odd_certificate(data: bytes) -> str:
    """asn1crypto is more lenient. Raises ValueError if this is no certificate to it either."""
    from asn1crypto.x509 import Certificate

    try:
        name = Certificate.load(data).subject
        return printable(str(name.native.get("common_name") or name.human_friendly))
    except DAMAGED:
        raise ValueError("not a certificate") from None
