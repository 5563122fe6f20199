"""Programs written for real cards accept our virtual PIV card."""

import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding

from handlerd.cards.card import Key
from tests.support.cards import PIN, WRONG_PIN
from tests.support.desk import READER

MESSAGE = b"signed by a program that is not ours"
pytestmark = [
    pytest.mark.agent,
    pytest.mark.parametrize("key_type", [Key.RSA_2048, Key.P_256, Key.P_384]),
]


def run(*argv):
    return subprocess.run(argv, capture_output=True, check=True, timeout=60).stdout


def check_signature(certificate, signature):
    key = certificate.public_key()
    if isinstance(key, ec.EllipticCurvePublicKey):
        key.verify(signature, MESSAGE, ec.ECDSA(hashes.SHA256()))
    else:
        key.verify(signature, MESSAGE, padding.PKCS1v15(), hashes.SHA256())


@pytest.fixture
def piv(desk, key_type):
    """Authenticated before the other program uses it, and still so afterwards."""
    (desk.directory / "message").write_bytes(MESSAGE)
    yield desk.log_in(desk.enrolled(key_type=key_type))
    desk.expect_undisturbed()


def test_opensc_reads_and_signs(desk, piv, key_type):
    der = run("pkcs11-tool", "--read-object", "--type", "cert", "--id", "01")
    assert x509.load_der_x509_certificate(der) == piv.certificate
    mechanism = "SHA256-RSA-PKCS" if key_type is Key.RSA_2048 else "ECDSA-SHA256"
    sign = ["pkcs11-tool", "--sign", "--id", "01", "-m", mechanism, "-f", "openssl"]
    sign += ["-i", desk.directory / "message", "--login", "--pin"]
    check_signature(piv.certificate, run(*sign, PIN))
    with pytest.raises(subprocess.CalledProcessError):
        run(*sign, WRONG_PIN)
    assert piv.tries_left == 2


def test_yubico_piv_tool_reads_and_signs(desk, piv, key_type):
    tool = ["yubico-piv-tool", "--reader", READER, "--slot", "9a"]
    assert x509.load_pem_x509_certificate(run(*tool, "-a", "read-certificate")) == piv.certificate
    algorithm = key_type.value.replace("P-", "ECCP").replace("-", "")
    sign = ["-a", "verify-pin", "--pin", PIN, "--sign", "-A", algorithm, "-H", "SHA256"]
    check_signature(piv.certificate, run(*tool, *sign, "-i", desk.directory / "message"))
