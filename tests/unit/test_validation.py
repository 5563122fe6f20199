"""Which certificates are trusted, and the forms that their files may take."""

import copy
import subprocess
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from handlerd.cards.card import Key
from handlerd.cards.enroller import Enroller
from handlerd.cards.piv import Piv
from handlerd.config import Config
from handlerd.errors import Failure
from handlerd.trust import certificates, validation
from handlerd.trust.reading import bundles
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, key_for, refused
from tests.support.pki import crl

KEY, REPORT_KEY = key_for(Key.P_256), key_for(Key.RSA_1024)
SUB_CA = Issuer("Sub CA", parent=CA)
PAST = timedelta(days=-1)


@pytest.fixture
def validate(tmp_path):
    def check(certificate, cas=(CA,), crl=None, card=Piv, pinned=False, **settings):
        ca_file, crl_file = tmp_path / "ca", tmp_path / "crl"
        ca_file.write_bytes(b"".join(ca.pem for ca in cas))
        crl_file.write_bytes(crl or b"")
        paths = {"ca_files": (ca_file,) * bool(cas), "crl_files": (crl_file,) * bool(crl)}
        config = Config(state_dir=tmp_path, **paths | settings)
        validation.validate(certificate, card.keys, config, pinned)
        return True

    return check


def test_path_through_an_intermediate(validate):
    leaf = SUB_CA.issue("alice", KEY)
    assert validate(leaf, [CA, SUB_CA])
    assert validate(leaf, [SUB_CA])
    with refused(Failure.UNTRUSTED, "CN=Sub CA, is not in"):
        validate(leaf, [CA])


def test_ca_with_the_right_name_and_another_key_is_not_believed(validate):
    with refused(Failure.UNTRUSTED, "signature"):
        validate(Issuer("Test CA").issue("alice", KEY))


def test_no_configured_ca_trusts_nothing(validate):
    with refused(Failure.UNTRUSTED, "no CA is configured"):
        validate(CA.issue("alice", KEY), [])


def test_card_holder_cannot_act_as_a_ca(validate):
    holder = Issuer("bob")
    holder.certificate = CA.issue("bob", holder.key)
    with refused(Failure.UNTRUSTED, "not a CA"):
        validate(holder.issue("alice", KEY), [CA, holder])


@pytest.mark.parametrize("pinned", [False, True])
def test_expiry_counts_whether_pinned_or_not(validate, pinned):
    with refused(Failure.EXPIRED, "CN=alice expired on"):
        validate(CA.issue("alice", KEY, lifetime=PAST), pinned=pinned)


def test_expired_root_is_not_trusted(validate):
    root = Issuer("Old CA")
    root.certificate = root.issue("Old CA", root.key, lifetime=PAST)
    with refused(Failure.EXPIRED):
        validate(root.issue("alice", KEY), [root])


def test_key_that_may_not_sign_is_refused(validate):
    encipher_only = x509.KeyUsage(False, False, True, *[False] * 6)
    with refused(Failure.UNTRUSTED, "key usage"):
        validate(CA.issue("alice", KEY, encipher_only))


def usages(*names):
    return x509.ExtendedKeyUsage([getattr(x509.oid.ExtendedKeyUsageOID, name) for name in names])


def test_extended_key_usage_has_to_allow_logging_in(validate):
    logon = x509.oid.ExtendedKeyUsageOID.SMARTCARD_LOGON.dotted_string
    for name in ("CLIENT_AUTH", "SMARTCARD_LOGON", "ANY_EXTENDED_KEY_USAGE"):
        assert validate(CA.issue("alice", KEY, usages("EMAIL_PROTECTION", name)))
    assert validate(CA.issue("alice", KEY, usages("SMARTCARD_LOGON")), extended_key_usages=[logon])
    for extensions, demanded in (
        ([usages("EMAIL_PROTECTION")], []),
        ([usages("CLIENT_AUTH", "ANY_EXTENDED_KEY_USAGE")], [logon]),
        ([], [logon]),
    ):
        with refused(Failure.UNTRUSTED, "extended key usage of CN=alice"):
            validate(CA.issue("alice", KEY, *extensions), extended_key_usages=demanded)


def limited(*extensions, path_length=None):
    ca = Issuer("Limited CA")
    basic = x509.BasicConstraints(ca=True, path_length=path_length)
    ca.certificate = CA.issue("Limited CA", ca.key, basic, *extensions)
    return ca


@pytest.mark.parametrize("above", [[CA], []], ids=["intermediate", "anchor"])
def test_limits_of_a_ca_hold_whether_or_not_it_is_the_anchor(validate, above):
    def email(address):
        return x509.SubjectAlternativeName([x509.RFC822Name(address)])

    ca = limited(x509.NameConstraints([x509.RFC822Name("example.com")], None))
    assert validate(ca.issue("alice", KEY, email("alice@example.com")), [*above, ca])
    with refused(Failure.UNTRUSTED, "permitted"):
        validate(ca.issue("alice", KEY, email("alice@evil.test")), [*above, ca])
    ca = limited(x509.NameConstraints(None, [x509.RFC822Name("evil.test")]))
    assert validate(ca.issue("alice", KEY, email("alice@example.com")), [*above, ca])
    with refused(Failure.UNTRUSTED, "excluded"):
        validate(ca.issue("alice", KEY, email("alice@evil.test")), [*above, ca])
    ca = limited(usages("SERVER_AUTH"))
    with refused(Failure.UNTRUSTED, "extended key usage of CN=Limited CA"):
        validate(ca.issue("alice", KEY), [*above, ca])
    below = Issuer("Below", parent=(ca := limited(path_length=0)))
    with refused(Failure.UNTRUSTED, "length"):
        validate(below.issue("alice", KEY), [*above, ca, below])


def test_listed_card_certificate_is_no_anchor(validate):
    holder = Issuer("bob")
    holder.certificate = CA.issue("bob", holder.key, x509.BasicConstraints(False, None))
    with refused(Failure.UNTRUSTED, "CN=bob is not a CA"):
        validate(holder.issue("alice", KEY), [holder])


def test_intermediate_file_is_never_an_anchor(validate, tmp_path):
    (other := tmp_path / "other").write_bytes(SUB_CA.pem)
    leaf = SUB_CA.issue("alice", KEY)
    assert validate(leaf, intermediate_files=[other])
    with refused(Failure.UNTRUSTED, "no path leads"):
        validate(leaf, [Issuer("Another CA")], intermediate_files=[other])


def test_directory_of_cas(validate, tmp_path):
    (directory := tmp_path / "cas").mkdir()
    (directory / "ROOT.CER").write_bytes(certificates.to_der(CA.certificate))
    (directory / "README").write_text("not looked at")
    (directory / "list.pem").write_bytes(crl(CA, encoding=Encoding.PEM))
    assert validate(CA.issue("alice", KEY), ca_files=[directory])
    (directory / "ROOT.CER").chmod(0o666)
    with refused(Failure.BAD_SETUP, "written by others"):
        validate(CA.issue("alice", KEY), ca_files=[directory])


def test_rsa_1024_is_for_enroller_cards_only(validate):
    leaf = CA.issue("alice", REPORT_KEY)
    assert validate(leaf, card=Enroller)
    with refused(Failure.UNTRUSTED, "P-256, P-384, RSA-2048, RSA-3072"):
        validate(leaf, pinned=True)


@pytest.fixture
def openssl(tmp_path):
    """Runs OpenSSL, which still signs with SHA-1, on the CA's key and that of a card."""

    def run(command, key=REPORT_KEY):
        for name, private in (("ca.key", CA.key), ("card.key", key)):
            form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            (tmp_path / name).write_bytes(private.private_bytes(Encoding.PEM, *form))
        (tmp_path / "ca.pem").write_bytes(CA.pem)
        argv = ["openssl", *command.split()]
        return subprocess.run(argv, cwd=tmp_path, capture_output=True, check=True).stdout

    return run


def test_sha1_certificate_is_for_enroller_cards_only(validate, openssl):
    command = "req -config /dev/null -new -sha1 -key card.key -subj /CN=a -CA ca.pem -CAkey ca.key"
    assert validate(x509.load_pem_x509_certificate(openssl(command)), card=Enroller)
    with refused(Failure.UNTRUSTED, "sha1"):
        validate(x509.load_pem_x509_certificate(openssl(command, KEY)))


def test_list_signed_with_sha1_revokes(validate, openssl, tmp_path):
    leaf = CA.issue("alice", KEY)
    (tmp_path / "leaf.pem").write_bytes(leaf.public_bytes(Encoding.PEM))
    (tmp_path / "index").touch()
    (tmp_path / "ca.cnf").write_text("[test]\ndatabase = index\n")
    command = "ca -config ca.cnf -name test -cert ca.pem -keyfile ca.key -md sha1"
    openssl(f"{command} -revoke leaf.pem")
    with refused(Failure.REVOKED):
        validate(leaf, crl=openssl(f"{command} -gencrl -crldays 1"))


@pytest.mark.parametrize("encoding", [Encoding.PEM, Encoding.DER])
def test_revoked_stays_revoked_when_the_list_is_stale(validate, encoding):
    leaf = SUB_CA.issue("alice", KEY)
    for issuer, revoked in ((SUB_CA, leaf), (CA, SUB_CA.certificate)):
        with refused(Failure.REVOKED, certificates.subject(revoked)):
            validate(leaf, [CA, SUB_CA], crl(issuer, revoked, age=9, encoding=encoding))
    assert validate(CA.issue("bob", KEY), crl=crl(CA, leaf, age=9, encoding=encoding))


def test_list_from_an_impostor_neither_revokes_nor_passes_unnoticed(validate):
    leaf = CA.issue("alice", KEY)
    forged = crl(Issuer("Test CA"), leaf, encoding=Encoding.PEM)
    with refused(Failure.UNTRUSTED, "CRL of CN=Test CA .* is not signed by that CA"):
        validate(leaf, crl=forged)
    assert validate(leaf, crl=forged + crl(CA, encoding=Encoding.PEM))


def test_ca_that_is_not_meant_to_sign_lists_still_revokes(validate):
    ca = limited(x509.KeyUsage(*[False] * 5, True, *[False] * 3))
    with refused(Failure.REVOKED):
        validate(leaf := ca.issue("alice", KEY), [ca], crl(ca, leaf))


def test_trusted_ca_below_another_can_be_revoked_through_an_intermediate_file(validate, tmp_path):
    (other := tmp_path / "other").write_bytes(SUB_CA.pem)
    ca = Issuer("Issuing CA", parent=SUB_CA)
    with refused(Failure.REVOKED, "CN=Issuing CA"):
        validate(
            ca.issue("alice", KEY),
            [CA, ca],
            crl(SUB_CA, ca.certificate),
            intermediate_files=[other],
        )


@pytest.mark.parametrize("order", [1, -1])
def test_ca_certified_anew_counts_beside_its_old_certificate(validate, order):
    old_root, old_sub = copy.copy(CA), copy.copy(SUB_CA)
    basic = x509.BasicConstraints(ca=True, path_length=None)
    old_root.certificate = CA.issue("Test CA", CA.key, basic, lifetime=PAST)
    old_sub.certificate = CA.issue("Sub CA", SUB_CA.key, basic)
    cas = [old_root, old_sub, CA, SUB_CA][::order]
    assert validate(SUB_CA.issue("alice", KEY), cas, crl(CA, old_sub.certificate))


TEXT = CA.pem.decode()
PKCS7 = pkcs7.serialize_certificates([CA.certificate], Encoding.PEM)


@pytest.mark.parametrize(
    "content",
    [
        certificates.to_der(CA.certificate),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        f"Zertifikat für alle\n{TEXT}".encode("latin-1"),
        TEXT.replace("\n", " \n  ").encode(),
        PKCS7,
        PKCS7.replace(b"PKCS7", b"CERTIFICATE"),
        pkcs7.serialize_certificates([CA.certificate], Encoding.DER),
    ],
    ids="der bom-crlf utf-16 unmarked latin-1 indented pkcs7 windows-pkcs7 pkcs7-der".split(),  # noqa: SIM905
)
def test_ca_file_as_people_save_it(tmp_path, content):
    (path := tmp_path / "ca").write_bytes(content)
    assert bundles.load_certificates(path) == [CA.certificate]


@pytest.mark.parametrize(
    ("content", "problem"),
    [(b"", "holds no"), (CA.pem + CA.pem[:200], "damaged"), (bytes(5 << 20), "4096 KiB")],
    ids=["empty", "cut", "huge"],
)
def test_bad_ca_file_is_named(tmp_path, content, problem):
    (path := tmp_path / "ca").write_bytes(content)
    with refused(Failure.BAD_SETUP, f"{path}: .*{problem}"):
        bundles.load_certificates(path)
