"""NIST's PKITS, through the entry point of every login, with revocation information demanded."""

from pathlib import Path

import cryptography_vectors
import pytest

from handlerd.cards.piv import Piv
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.trust import certificates, validation

pytestmark = pytest.mark.filterwarnings("ignore::cryptography.utils.CryptographyDeprecationWarning")
DATA = Path(cryptography_vectors.__path__[0]) / "x509/PKITS_data"
CASES = sorted(path.name.removesuffix("EE.crt") for path in DATA.glob("certs/*EE.crt"))
# The names of the others say what they are.
INVALID = {f"DifferentPoliciesTest{number}" for number in (4, 5, 7, 8, 9, 12)}
INVALID |= {case for case in CASES if case.startswith("Invalid")}
REFUSED_THOUGH_VALID = {"ValidDSASignaturesTest4", "ValidDSAParameterInheritanceTest5"}
POLICY = "2.16.840.1.101.3.2.1.48."
OTHERS = tuple(
    path
    for path in sorted(DATA.glob("certs/*"))
    if not path.name.endswith("EE.crt") and "DSAParametersInherited" not in path.name
)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A copy, since handlerd refuses trust files in a checkout that others can write."""
    directory = tmp_path_factory.mktemp("pkits")
    for name, paths in (("others", OTHERS), ("crls", DATA.glob("crls/*"))):
        (directory / name).mkdir()
        for path in paths:
            (directory / name / path.name).write_bytes(path.read_bytes())
    return directory


def accepted(data, case, **settings):
    config = Config(
        state_dir=data,
        ca_files=(data / "others/TrustAnchorRootCertificate.crt",),
        intermediate_files=(data / "others",),
        crl_files=(data / "crls",),
        stale_revocation="refuse",
        missing_revocation="refuse",
        **settings,
    )
    try:
        certificate = certificates.parse((DATA / f"certs/{case}EE.crt").read_bytes())
        validation.validate(certificate, Piv.keys, config, pinned=False)
    except Refusal as refusal:
        if refusal.failure is Failure.BAD_SETUP:
            raise
        return False
    return True


def test_no_invalid_path_is_accepted_and_the_docs_have_the_count(data):
    refused = {case for case in CASES if not accepted(data, case)}
    assert refused == INVALID | REFUSED_THOUGH_VALID
    docs = " ".join((Path(__file__).parents[2] / "docs/trust.md").read_text().split())
    valid = len(CASES) - len(INVALID)
    assert f"all {len(INVALID)} invalid paths" in docs
    assert f"{len(CASES) - len(refused)} of the {valid} valid" in docs
    assert all(case in docs for case in REFUSED_THOUGH_VALID)


@pytest.mark.parametrize(
    ("case", "policy", "expected"),
    [
        ("ValidCertificatePathTest1", 1, True),
        ("ValidCertificatePathTest1", 2, False),
        ("AllCertificatesNoPoliciesTest2", 1, False),
        ("DifferentPoliciesTest3", 1, False),
        ("OverlappingPoliciesTest6", 1, True),
        ("OverlappingPoliciesTest6", 2, False),
        ("AllCertificatesanyPolicyTest11", 1, True),
        ("AnyPolicyTest14", 2, False),
        ("ValidPolicyMappingTest1", 1, True),
        ("ValidPolicyMappingTest1", 2, False),
    ],
)
def test_demanded_policy(data, case, policy, expected):
    assert accepted(data, case, policies=(f"{POLICY}{policy}",)) is expected
