"""`handlerd doctor` on cards and enrolments. Services, polkit and PAM are in tests/system."""

import json
from datetime import timedelta
from pathlib import Path

import pytest
from smartcard import scard

from handlerd.doctor import system
from tests.support.cards import CA, Card
from tests.support.desk import other_program


def failures(desk, status="failed"):
    done = desk.run("doctor", "alice", "--json")
    findings = json.loads(done.stdout)
    assert all(bool(f["fix"]) == (f["status"] != "ok") for f in findings)
    assert done.returncode == any(f["status"] == "failed" for f in findings)
    found = {f["check"]: f"{f['detail']} {f['fix']}" for f in findings if f["status"] == status}
    return {check: text for check, text in found.items() if check != "PAM"}


def test_doctor_leads_from_nothing_to_a_working_card(bare_desk):
    desk = bare_desk
    assert set(failures(desk)) == {"daemon", "pcscd", "enrolment"}
    desk.start_all()
    assert "Insert your card" in failures(desk)["card"]
    desk.insert(card := Card())
    assert "enrolled for nobody. sudo handlerd enroll alice" in failures(desk)["card"]
    desk.store.add("alice", "piv", card.certificate, pinned=False)
    assert failures(desk) == {}
    assert card.pins_sent == 0
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):
        assert "gpgconf --kill scdaemon" in failures(desk)["card"]
    card.applet.pin.failures = 3
    assert "unblock" in failures(desk)["card"]
    desk.configure("oops = 1")
    assert "unknown key oops" in failures(desk)["configuration"]


def test_doctor_warns_before_a_certificate_expires(bare_desk):
    for days, status in ((10, "warning"), (-1, "failed")):
        bare_desk.enrolled(certificate=CA.issue("alice", Card().key, lifetime=timedelta(days=days)))
        assert "Have it renewed" in failures(bare_desk, status)["certificate"]


@pytest.fixture
def entries():
    """pcscd's directory of readers, which is an empty one of our own in the tests' namespace."""
    directory = Path("/etc/reader.conf.d")
    assert directory.is_mount()
    yield directory
    for path in directory.iterdir():
        path.unlink()


def test_doctor_warns_of_vpcd_in_the_machines_pcscd_but_not_in_a_private_one(desk, entries):
    vpcd = "LIBPATH  /usr/lib/pcsc/drivers/serial/libifdvpcd.so\n"
    (entries / "commented").write_text(f"# {vpcd}")
    (entries / ".hidden").write_text(vpcd)
    assert "vpcd" not in failures(desk, "warning")
    (entries / "my readers").write_text(vpcd)
    assert "sudo rm '/etc/reader.conf.d/my readers' && " in failures(desk, "warning")["vpcd"]
    (entries / "my readers").write_text(f"{vpcd}LIBPATH /usr/lib/libccidtwin.so\n")
    assert "Delete the entry for libifdvpcd" in failures(desk, "warning")["vpcd"]


def test_doctor_warns_while_pcscd_still_listens_after_the_entry_is_gone(bare_desk, monkeypatch):
    network = bare_desk.directory
    (network / "route").write_text("Iface\tDestination\neth0\t00000000\n")
    for table in ("tcp", "tcp6"):
        (network / table).symlink_to(f"/proc/net/{table}")
    monkeypatch.setattr(system, "_NETWORK", network)
    bare_desk.start_pcscd()
    assert [finding.fix for finding in system.vpcd()] == ["sudo systemctl restart pcscd"]
    bare_desk.kill("pcscd")
    assert not list(system.vpcd())
