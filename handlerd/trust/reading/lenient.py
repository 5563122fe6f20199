"""Rewrites a certificate that OpenSSL accepts, so that cryptography, which is strict, reads it too.

CAs spell out defaults, put the wrong characters in names, and add extensions that are damaged. The
copy says the same in proper DER. Its signature no longer fits, so certificates.py keeps the
original beside it for every check of a signature and for every fingerprint.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from cryptography import x509
from cryptography.x509.oid import PublicKeyAlgorithmOID

from handlerd.trust.reading import der

DAMAGED = (
    ValueError,
    TypeError,
    KeyError,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)
_BOOLEAN, _INTEGER, _BITS, _OCTETS, _NULL, _UTF8, _SET = 0x01, 0x02, 0x03, 0x04, 0x05, 0x0C, 0x31
_CONSTRUCTED, _EXTENSIONS = 0x20, 0xA3
_EIGHT_BIT_STRINGS = (0x12, 0x13, 0x14, 0x16, 0x1A)  # numeric, printable, T.61, IA5, visible
_UNKNOWN_NAMES = (0xA3, 0xA5)  # an X.400 address, an EDI party
_hex = bytes.fromhex
_RSA, _ECDSA_WITH = _hex("2A864886F70D010101"), _hex("2A8648CE3D04")
_KEY_USAGE, _ALTERNATIVE_NAME, _BASIC = _hex("551D0F"), _hex("551D11"), _hex("551D13")
_POLICIES = _hex("551D20")
_NAME_CONSTRAINTS, _DISTRIBUTION_POINTS = _hex("551D1E"), _hex("551D1F")
# These can limit what a certificate is good for, so one that cannot be read is never left out.
_LIMITS = {_KEY_USAGE, _ALTERNATIVE_NAME, _BASIC, _POLICIES, _NAME_CONSTRAINTS}
_LIMITS |= {_DISTRIBUTION_POINTS, *(_hex(f"551D{n}") for n in ("21", "24", "25", "36"))}
_MAX_DEPTH, _MAX_SIZE, _MAX_EXTENSIONS = 20, 64 << 10, 64


@dataclass(frozen=True)
class _Node:
    tag: int
    value: bytes = b""
    parts: list["_Node"] = field(default_factory=list)

    def encode(self) -> bytes:
        pieces = [part.encode() for part in self.parts]
        body = self.value + b"".join(sorted(pieces) if self.tag == _SET else pieces)
        size = len(body).to_bytes((len(body).bit_length() + 7) // 8 or 1)
        length = size if len(body) < 0x80 else bytes([0x80 + len(size)]) + size
        return bytes([self.tag]) + length + body

    def keeping(self, wanted: Callable[["_Node"], bool]) -> "_Node":
        return replace(self, parts=[*filter(wanted, self.parts)])


_FALSE, _TRUE = _Node(_BOOLEAN, b"\0"), _Node(_BOOLEAN, b"\xff")
_VERSION_1 = _Node(der.FIRST_CONTEXT, parts=[_Node(_INTEGER, b"\0")])
_PSS_DEFAULTS = [_Node(t, parts=[_Node(_INTEGER, bytes([n]))]) for t, n in ((0xA2, 20), (0xA3, 1))]


def load(data: bytes, whole: bool = True) -> x509.Certificate:
    """As cryptography reads it, with the fields that it would otherwise read only later."""
    with warnings.catch_warnings(action="ignore"):  # about oddities that do no harm
        certificate = x509.load_der_x509_certificate(data)
        _: object = certificate.subject, certificate.issuer, certificate.not_valid_after_utc
        if whole:
            is_rsa = certificate.public_key_algorithm_oid == PublicKeyAlgorithmOID.RSAES_PKCS1_v1_5
            _ = certificate.extensions, is_rsa and certificate.public_key()
    return certificate


def copy(data: bytes, signature: bytes) -> x509.Certificate:
    """Raises one of DAMAGED if this is no certificate, or if a limit on it cannot be read."""
    try:
        signed, algorithm, _ = _parse(data[:_MAX_SIZE]).parts
        version = [part for part in signed.parts[:1] if part.tag == der.FIRST_CONTEXT]
        serial, inner, issuer, dates, subject, key, *rest = signed.parts[len(version) :]
        fields = [*(part for part in version if part != _VERSION_1), serial, _algorithm(inner)]
        fields += [_name(issuer), dates, _name(subject), _key(key)]
        fields += [part for part in rest if part.tag != _EXTENSIONS]

        def build(*extensions: _Node) -> x509.Certificate:
            more = [_Node(_EXTENSIONS, parts=[_sequence(*extensions)])] * bool(extensions)
            last = _algorithm(algorithm), _Node(_BITS, b"\0" + signature)
            return load(_sequence(_sequence(*fields, *more), *last).encode())

        listed = [e for part in rest if part.tag == _EXTENSIONS for e in part.parts[0].parts]
        if len(listed) > _MAX_EXTENSIONS:
            raise ValueError("too many extensions")
        return build(*_extensions(listed, build))
    except IndexError:
        raise ValueError("a field is missing") from None


def _extensions(listed: list[_Node], build: Callable[[_Node], object]) -> Iterator[_Node]:
    seen = set()
    for name, *flags, content in (extension.parts for extension in listed):
        flags = [flag for flag in flags if flag != _FALSE]
        needed = bool(flags) or name.value in _LIMITS
        if name.value in seen and not needed:
            continue
        seen.add(name.value)
        try:
            value = _mended(name.value, _parse(content.value))
            build(extension := _sequence(name, *flags, _Node(_OCTETS, value.encode())))
            yield extension
        except (*DAMAGED, IndexError):
            if needed:
                yield _sequence(name, *flags, content)


def _mended(name: bytes, value: _Node) -> _Node:
    if name == _BASIC:  # only a CA has a path length
        return value if _TRUE in value.parts else value.keeping(lambda part: part.tag > _INTEGER)
    if name == _KEY_USAGE:
        bits = int.from_bytes(value.value[1:3].ljust(2, b"\0"))
        bits &= 0xFF80 if bits & 0x0800 else 0xFE00  # the last two bits need key agreement
        used = bits.to_bytes(2).rstrip(b"\0")
        return _Node(value.tag, bytes([((bits & -bits).bit_length() - 1) % 8 * bool(bits)]) + used)
    if name == _POLICIES:  # the qualifiers are notices for people
        return replace(value, parts=[_sequence(policy.parts[0]) for policy in value.parts])
    if name == _NAME_CONSTRAINTS:
        kinds = [replace(kind, parts=[*map(_subtree, kind.parts)]) for kind in value.parts]
        return replace(value, parts=kinds)
    if name == _ALTERNATIVE_NAME:  # a name that is left out can give no account
        return _name(value.keeping(lambda part: part.tag not in _UNKNOWN_NAMES and _is_text(part)))
    return _name(value) if name == _DISTRIBUTION_POINTS else value


def _subtree(subtree: _Node) -> _Node:
    return _name(subtree.keeping(lambda part: part != _Node(0x80, b"\0")))


def _is_text(name: _Node) -> bool:
    return name.tag not in (0x81, 0x82, 0x86) or name.value.isascii()  # mail, host, URL


def _name(node: _Node, in_attribute: bool = False) -> _Node:
    """With each attribute in UTF-8, which RFC 5280 compares as equal."""
    if in_attribute and node.tag in _EIGHT_BIT_STRINGS:
        return _Node(_UTF8, node.value.decode("latin-1").encode())
    inside = in_attribute or node.tag == _SET
    return replace(node, parts=[_name(part, inside) for part in node.parts])


def _algorithm(node: _Node) -> _Node:
    name, *parameters = node.parts
    if name.value.startswith(_ECDSA_WITH):
        return node.keeping(lambda part: part.tag != _NULL)
    return _sequence(name, *(p.keeping(lambda part: part not in _PSS_DEFAULTS) for p in parameters))


def _key(node: _Node) -> _Node:
    algorithm, key = node.parts
    if algorithm.parts[0].value != _RSA:
        return node
    numbers = (int.from_bytes(part.value) for part in _parse(key.value[1:]).parts)  # never negative
    proper = _sequence(*(_Node(_INTEGER, n.to_bytes(n.bit_length() // 8 + 1)) for n in numbers))
    return _sequence(algorithm, _Node(_BITS, b"\0" + proper.encode()))


def _parse(data: bytes, element: der.Element | None = None, depth: int = 0) -> _Node:
    element = element or der.element(data)
    if depth > _MAX_DEPTH:
        raise ValueError("nested too deeply")
    if element.tag & _CONSTRUCTED:
        parts = [_parse(data, part, depth + 1) for part in der.children(data, element)]
        return _Node(element.tag, parts=parts)
    value = data[element.body : element.end]
    return _TRUE if element.tag == _BOOLEAN and any(value) else _Node(element.tag, value)


def _sequence(*parts: _Node) -> _Node:
    return _Node(der.SEQUENCE, parts=[*parts])
