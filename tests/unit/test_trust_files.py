"""CA and CRL files as openssl, certutil, browsers and editors leave them."""

import base64
import re
import struct
import subprocess
import textwrap

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.cards.piv import Piv
from handlerd.config import Config
from handlerd.errors import Failure
from handlerd.trust import authorities, setup, validation
from handlerd.trust.certificates import to_der
from handlerd.trust.reading import bundles
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, Card, refused
from tests.support.pam import ROOT
from tests.support.pki import crl

OTHER, ALICE = Issuer("Other CA"), Card().certificate
BOTH = [OTHER.certificate, CA.certificate]
ONE, TWO = OTHER.pem.decode(), CA.pem.decode()
LIST = crl(CA, ALICE)


def pem(label, data):
    lines = textwrap.wrap(base64.b64encode(data).decode(), 64)
    return "\r\n".join([f"-----BEGIN {label}-----", *lines, f"-----END {label}-----", ""]).encode()


def openssl(command, data=CA.pem):
    argv = ["openssl", *command.split()]
    return subprocess.run(argv, input=data, capture_output=True, check=True).stdout


def serialized_store(*members):
    entries = [(3, bytes(20)), *members]  # a certificate's properties come before it
    body = b"".join(struct.pack("<III", kind, 1, len(data)) + data for kind, data in entries)
    return b"\0\0\0\0CERT" + body + bytes(12)


def with_null_parameters(certificate):
    """As one of the US DoD's roots has them. Its signature is never checked."""
    from asn1crypto.core import Null
    from asn1crypto.x509 import Certificate

    odd = Certificate.load(to_der(certificate))
    odd["tbs_certificate"]["signature"]["parameters"] = Null()
    odd["signature_algorithm"]["parameters"] = Null()
    return odd.dump(force=True)


def configure(directory, cas=CA.pem, **lists):
    (directory / "ca").write_bytes(cas)
    (directory / "lists").mkdir()
    for name, data in lists.items():
        (directory / "lists" / name.replace("_", ".")).write_bytes(data)
    return Config(
        state_dir=directory, ca_files=(directory / "ca",), crl_files=(directory / "lists",)
    )


def validate(config):
    return validation.validate(ALICE, Piv.keys, config, pinned=False)


FORMS = {
    "joined without a newline": lambda: (ONE.strip() + TWO).encode(),
    "joined with their marks": lambda: ONE.encode("utf-8-sig") + TWO.encode("utf-8-sig"),
    "appended by PowerShell": lambda: ONE.encode() + TWO.encode("utf-16"),
    "joined by copy": lambda: (ONE + TWO + "\x1a").encode(),
    "joined as DER": lambda: b"".join(map(to_der, BOTH)) + b"\r\n",
    "on one line": lambda: (ONE + TWO).replace("\n", " ").encode(),
    "from a web page": lambda: (ONE + TWO).replace("\n", "\xa0\n\u200b\t").encode(),
    "from a word processor": lambda: (ONE + TWO).replace("-----", "\u2014\u2013").encode(),
    "with old Mac line ends": lambda: (ONE + TWO).replace("\n", "\r").encode(),
    "with openssl's text": lambda: OTHER.pem + openssl("x509 -text -subject"),
    "with the old label": lambda: OTHER.pem + pem("X509 CERTIFICATE", to_der(CA.certificate)),
    "trusted": lambda: OTHER.pem + openssl("x509 -trustout"),
    "trusted for logins": lambda: OTHER.pem + openssl("x509 -addtrust clientAuth -setalias ours"),
    "trusted as DER": lambda: (
        to_der(OTHER.certificate) + openssl("x509 -addtrust clientAuth -outform der")
    ),
    "PKCS#7": lambda: openssl("crl2pkcs7 -nocrl -certfile /dev/stdin", OTHER.pem + CA.pem),
    "a Netscape sequence": lambda: openssl("nseq -toseq", OTHER.pem + CA.pem),
    "a Windows store": lambda: serialized_store(*((0x20, to_der(ca)) for ca in BOTH)),
    "base64 alone": lambda: (
        base64.encodebytes(b"".join(map(to_der, BOTH))).decode().encode("utf-16")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_both_cas_are_read(form):
    contents = bundles.read(FORMS[form]())
    assert (set(contents.certificates), contents.damaged, contents.left_out) == (set(BOTH), [], [])


def test_pkcs7_with_indefinite_lengths():
    from asn1crypto.cms import ContentInfo

    bag = ContentInfo.load(openssl("crl2pkcs7 -nocrl -certfile /dev/stdin -outform der"))
    ber = b"\x30\x80" + bag["content_type"].dump() + b"\xa0\x80\x30\x80"
    ber += bag["content"].untag().contents + bytes(6)
    assert bundles.certificates(ber, "file") == [CA.certificate]


NOT_USED = {
    "#": (lambda: textwrap.indent(TWO, "#").encode(), "line .* is commented out"),
    "only the first line": (lambda: b"; " + CA.pem, "commented out"),
    "quoted": (lambda: textwrap.indent(TWO, "> ").encode(), "commented out"),
    "rejected": (lambda: openssl("x509 -addreject clientAuth"), "Test CA.* not trusted"),
    "for servers": (lambda: openssl("x509 -addtrust serverAuth"), "not trusted for logins"),
    "cut short": (lambda: CA.pem[:200] + b"\n", "damaged certificate or CRL at line"),
    "a key": (lambda: openssl("genpkey -algorithm ed25519"), "the PRIVATE KEY at line"),
}


@pytest.mark.parametrize("form", NOT_USED)
def test_what_is_not_used_is_named_and_the_rest_works(tmp_path, form):
    make, words = NOT_USED[form]
    config = configure(tmp_path, OTHER.pem + make())
    assert authorities.load(config).all == (OTHER.certificate,)
    (note,) = setup.notes(config)
    assert re.match(f"{tmp_path}/ca: .*{words}", note)
    with refused(Failure.UNTRUSTED):
        validate(config)


def test_odd_root_in_a_bundle_is_read_or_named_and_the_rest_works(tmp_path):
    config = configure(
        tmp_path, pem("CERTIFICATE", with_null_parameters(OTHER.certificate)) + CA.pem
    )
    assert validate(config)
    named = any("Other CA is not valid DER" in note for note in setup.notes(config))
    assert len(authorities.load(config).all) + named == 2


def test_bundle_of_the_us_department_of_defense():
    if not (path := ROOT.parent / "shared/inputs/trust/dod-5.14.p7b").exists():
        pytest.skip("needs version 5.14 of the DoD's CA bundle, which is not ours to ship")
    contents = bundles.read(path.read_bytes())
    assert len(contents.certificates) + len(contents.damaged) == 49
    assert all("DoD Root CA 4" in problem for problem in contents.damaged)


def test_bad_file_keeps_out_only_its_own_cards(tmp_path):
    (tmp_path / "good").write_bytes(CA.pem)
    (tmp_path / "key.p12").write_bytes(openssl("pkcs12 -export -nokeys -passout pass:", OTHER.pem))
    config = Config(tmp_path, ca_files=tuple(tmp_path / n for n in ("key.p12", "absent", "good")))
    assert validate(config)
    assert ["absent" in error for error in sorted(authorities.load(config).errors)] == [True, False]
    with refused(Failure.BAD_SETUP):
        validation.validate(OTHER.issue("bob", Card().key), Piv.keys, config, pinned=False)
    with refused(Failure.BAD_SETUP, "is PKCS#12"):
        bundles.load_certificates(tmp_path / "key.p12")


def test_renamed_ca_in_a_directory_is_not_trusted_and_is_named(tmp_path):
    (cas := tmp_path / "cas").mkdir()
    (cas / "old").mkdir()
    (cas / "ca.pem.disabled").write_bytes(CA.pem)
    config = Config(tmp_path, ca_files=(cas,))
    assert [note.partition(":")[0] for note in setup.notes(config)] == [
        f"{cas}/ca.pem.disabled",
        f"{cas}/old",
    ]
    with refused(Failure.UNTRUSTED):
        validate(config)


LISTS = {
    "certutil_crl": lambda: pem("CERTIFICATE", LIST),
    "short_label_crl": lambda: pem("CRL", LIST).decode().encode("utf-16"),
    "any_name": lambda: LIST,
    "bare_txt": lambda: base64.b64encode(LIST),
    "bag_p7b": lambda: openssl("crl2pkcs7 -inform der -outform der", LIST),
    "store_sst": lambda: serialized_store((0x21, LIST)),
    "with_its_ca_pem": lambda: CA.pem + pem("X509 CRL", LIST),
    "pem_then_der_crl": lambda: crl(OTHER, encoding=Encoding.PEM) + LIST,
    "text_before_crl": lambda: b"CRL: " + pem("X509 CRL", LIST),
    "joined_der": lambda: crl(OTHER) + LIST,
}


@pytest.mark.parametrize("name", LISTS)
def test_list_in_a_directory_revokes(tmp_path, name):
    with refused(Failure.REVOKED):
        validate(configure(tmp_path, **{name: LISTS[name]()}))


@pytest.mark.parametrize(
    "second", [pem("X509 CRL", LIST)[24:], pem("CERTIFICATE REVOCATION LIST", LIST[:-9])]
)
def test_damaged_second_list_is_not_passed_over(tmp_path, second):
    with refused(Failure.BAD_SETUP, "damaged CRL"):
        validate(configure(tmp_path, a_crl=crl(CA, encoding=Encoding.PEM) + second))


def test_damaged_root_does_not_undo_the_revocation_of_the_ca_below(tmp_path):
    below = Issuer("Below", parent=CA)
    config = configure(tmp_path, CA.pem[:200] + b"\n" + below.pem, a_crl=crl(CA, below.certificate))
    with refused(Failure.REVOKED, "CN=Below"):
        validation.validate(below.issue("bob", Card().key), Piv.keys, config, pinned=False)


def test_list_in_a_ca_file_revokes(tmp_path):
    with refused(Failure.REVOKED):
        validate(configure(tmp_path, CA.pem + crl(CA, ALICE, encoding=Encoding.PEM)))


def test_other_files_among_the_lists_are_named(tmp_path):
    config = configure(tmp_path, README=b"Hello", ca_crl_bak=LIST, other_pem=OTHER.pem)
    assert validate(config)
    assert len(setup.notes(config)) == 3
