"""For administrators: bad trust files, shared cards, enrolling from a file, an old store."""

import json
import shutil
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.trust.certificates import to_der
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, PIN, Card
from tests.support.desk import READER, lost
from tests.support.pki import RULE, upn

BAD = {
    "absent": '[trust]\nca_files = ["../ca.pem", "../absent"]',
    "damaged": '[trust]\nca_files = ["../ca.pem", "../bad"]',
    "writable": '[trust]\nintermediate_files = ["../writable"]',
    "list": '[trust]\ncrl_files = ["../writable"]',
    "rule": RULE.replace("Test CA", "Lost CA"),
    "keys": '[cards.enroller]\nsecure_channel = "scp03"\nkey_file = "../bad"',
}


@pytest.mark.agent
@pytest.mark.parametrize("fault", BAD)
def test_no_bad_trust_file_keeps_the_daemon_from_locking(bare_desk, fault):
    desk = bare_desk
    (desk.directory / "bad").write_bytes(CA.pem[:200])
    (desk.directory / "writable").write_bytes(CA.pem)
    (desk.directory / "writable").chmod(0o666)
    desk.configure(BAD[fault])
    desk.start_all().present(desk.enrolled())
    assert desk.events("daemon", "some cards may not be able to log in")
    assert desk.peer.authenticate(PIN) == ("BadSetup" if fault == "list" else None)
    desk.pull()
    desk.expect_locks(("alice", "removed"))


@pytest.mark.agent
def test_ca_file_that_goes_bad_locks_nobody(desk):
    desk.log_in(desk.enrolled())
    (desk.directory / "ca.pem").write_text("half a download")
    assert desk.peer.call("RefreshEnrollments") is None
    desk.expect_undisturbed()


def test_odd_certificate_gives_no_python_warning(bare_desk):
    from asn1crypto.x509 import Certificate

    odd = Certificate.load(Issuer("Odd").certificate.public_bytes(Encoding.DER))
    odd["tbs_certificate"]["serial_number"] = -5
    (path := bare_desk.directory / "ca.pem").write_bytes(odd.dump(force=True))
    assert "Warning" not in bare_desk.run("explain", str(path)).stderr


@pytest.mark.agent
@pytest.mark.parametrize("how", ["enrolment", "rule"])
def test_card_of_two_accounts_logs_in_one_and_locks_both(bare_desk, how):
    desk = bare_desk
    card = Card(certificate=CA.issue("A", Card().key, upn("Staff@EXAMPLE.com")))
    if how == "rule":
        desk.configure(RULE.replace("{user}", "staff") + 'account = ["alice", "bob"]')
    desk.start_all().insert(card)
    for user in ("alice", "bob") * (how == "enrolment"):
        assert desk.run("enroll", user, "--pin-stdin", stdin=PIN).returncode == 0
    assert json.loads(desk.run("explain", "--json").stdout)["users"] == ["alice", "bob"]
    assert desk.peer.authenticate(PIN, "bob") is None
    assert desk.peer.get("Owners") == {READER: {"alice": False, "bob": True}}
    assert desk.peer.is_authenticated("alice") is False
    desk.pull()
    desk.expect_locks(("alice", "removed"), ("bob", "removed"))


@pytest.mark.agent
def test_unenrolling_one_account_leaves_the_other(desk):
    card = desk.enrolled()
    desk.store.add("bob", "piv", card.certificate, pinned=False)
    desk.present(card)
    assert [desk.peer.authenticate(PIN, user) for user in ("alice", "bob")] == [None, None]
    desk.peer.forget()
    assert desk.run("unenroll", "bob").returncode == 0
    desk.peer.expect(lost("unenrolled", "bob"))
    desk.expect_locks(("bob", "unenrolled"))
    desk.expect_undisturbed()


def test_enrolling_from_a_file_needs_no_card_and_the_login_proves_the_key(bare_desk):
    desk, card = bare_desk, Card()
    (path := desk.directory / "alice.pem").write_bytes(
        CA.pem + card.certificate.public_bytes(Encoding.PEM)
    )
    enrol = ["enroll", "alice", "--certificate", str(path), "--json"]
    assert json.loads(desk.run(*enrol).stdout)["card"] == card.fingerprint
    (entry,) = (desk.directory / "state").glob("enrollments/alice/*")
    written = entry.stat()
    assert (desk.run(*enrol).returncode, entry.stat().st_ino) == (0, written.st_ino)
    desk.start_all().present(Card(owner="forger", certificate=card.certificate))
    assert desk.peer.authenticate(PIN) == "BadSignature"
    desk.pull()
    desk.peer.expect(lost("removed"))
    desk.log_in(card)


@pytest.mark.parametrize(
    ("certificates", "status", "words"),
    [
        ([Card(issuer=Issuer("Test CA")).certificate], 1, "not trusted"),
        ([Card().certificate, Card(owner="bob").certificate], 2, "holds 2 certificates"),
        ([Issuer("Sub CA", parent=CA).certificate], 2, "of a CA, not of a card"),
    ],
)
def test_file_that_cannot_be_enrolled(bare_desk, certificates, status, words):
    path = bare_desk.directory / "file"
    path.write_bytes(b"".join(c.public_bytes(Encoding.PEM) for c in certificates))
    done = bare_desk.run("enroll", "alice", "--certificate", str(path))
    assert (done.returncode, words in done.stderr, bare_desk.store.users()) == (status, True, [])


def test_store_of_the_first_release_opens_whole(bare_desk):
    desk, kept = bare_desk, Path(__file__).parents[1] / "fixtures/first-release"
    shutil.copytree(
        kept / "state", desk.directory / "state", symlinks=True, copy_function=shutil.copyfile
    )
    for path in (desk.directory / "state", *(desk.directory / "state").rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
    (desk.directory / "ca.pem").write_bytes((kept / "ca.pem").read_bytes())
    listed = desk.run("enrollments", "--json")
    then = json.loads((kept / "enrollments.json").read_text())
    for now, old in zip(json.loads(listed.stdout), then, strict=True):
        assert now.items() >= old.items()
    desk.start_all()
    key = load_pem_private_key((kept / "card.key").read_bytes(), None)
    for user, results in (("alice", {None}), ("bob", {None, "Revoked"})):
        found = set()
        for enrollment in desk.store.entries(user)[0]:
            card = Card(enrollment.profile, certificate=enrollment.certificate)
            card.applet.key = key
            if enrollment.profile == "enroller":
                card = Card("enroller", key_type=Key.P_256)
                card.applet.personalize(key, to_der(enrollment.certificate), PIN)
            desk.insert(card)
            wait_for(lambda: desk.peer.get("Readers")[READER]["state"] == "present", "the card")
            found.add(desk.peer.authenticate(PIN, user))
            desk.pull()
            wait_for(lambda: not desk.peer.get("Owners"), "the removal")
        assert found == results
