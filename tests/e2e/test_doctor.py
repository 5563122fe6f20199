"""`handlerd doctor` on cards and enrolments. Services, polkit and PAM are in tests/system."""

import json
from datetime import timedelta

from smartcard import scard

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
        assert "Renew it" in failures(bare_desk, status)["certificate"]
