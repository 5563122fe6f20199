"""Accounts from a real slapd, through a real SSSD, asked from inside the daemon's sandbox."""

import json
from pathlib import Path

import pytest

from handlerd.demo.stack import wait_for
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, PIN, Card
from tests.support.pki import upn
from tests.system.host import apt, configure, next_event, output, run, status

PACKAGES = ("slapd", "sssd-ldap", "libnss-sss", "libsss-nss-idmap0")
SLAPD = ("slapd", "-f", "/run/slapd.conf", "-h", "ldap://127.0.0.1:3890")
SERVER = """include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/nis.schema
include /etc/ldap/schema/inetorgperson.schema
moduleload back_mdb
database mdb
suffix dc=example
directory /run/people
"""
CLIENT = """[sssd]
domains = example
services = nss
[domain/example]
id_provider = ldap
ldap_uri = ldap://127.0.0.1:3890
ldap_search_base = dc=example
ldap_id_use_start_tls = false
[certmap/example/badges]
matchrule = <ISSUER>^CN=Test CA$
maprule = (mail={subject_nt_principal})
"""
# The name, the user id and the number on the badge. There is a local bob too.
PEOPLE = [("carol", 70001, 1), ("carol-admin", 70002, 1), ("dave", 70003, 2), ("erin", 70004, 3)]
PEOPLE += [("service", 900, 1), ("bob", 70005, 1)]


def badge(number, issuer=CA):
    return Card(certificate=issuer.issue("A badge", Card().key, upn(f"123456789{number}@mil")))


def log_in(user):
    """Empty if it works."""
    return run("handlerd", "login", user, "--pin-stdin", stdin=PIN, check=False).stderr


@pytest.fixture
def directory(slot):
    Path("/usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    Path("/usr/sbin/policy-rc.d").chmod(0o755)
    apt("install", *PACKAGES)
    Path("/usr/sbin/policy-rc.d").unlink()
    Path("/run/people").mkdir()
    Path("/run/slapd.conf").write_text(SERVER)
    entries = ["dn: dc=example\nobjectClass: domain\ndc: example\n"] + [
        f"dn: uid={name},dc=example\nobjectClass: inetOrgPerson\nobjectClass: posixAccount\n"
        f"uid: {name}\ncn: {name}\nsn: {name}\nuidNumber: {uid}\ngidNumber: {uid}\n"
        f"homeDirectory: /\nmail: 123456789{number}@mil\n"
        for name, uid, number in PEOPLE
    ]
    run("slapadd", "-f", "/run/slapd.conf", stdin="\n".join(entries))
    run("systemd-run", "--unit=people", "--service-type=forking", *SLAPD)
    Path("/etc/sssd/sssd.conf").write_text(CLIENT)
    Path("/etc/sssd/sssd.conf").chmod(0o600)
    run("systemctl", "start", "sssd")
    wait_for(lambda: output("getent", "passwd", "carol"), "SSSD")
    Path("/etc/handlerd/ca.pem").write_bytes(CA.pem)
    configure('[trust]\nca_files = ["../ca.pem"]\ndirectory = "sssd"\n')
    run("systemctl", "restart", "handlerd")  # so that it reads nsswitch.conf again
    slot.pull()
    yield slot
    run("systemctl", "stop", "sssd", "people", check=False)
    apt("remove", "libnss-sss")


def owners():
    return [reader["user"] for reader in status()["readers"] if reader["user"]]


def test_directory_alone_says_whose_a_card_is(directory):
    slot, carols = directory, badge(1)
    slot.insert(carols)
    assert [log_in("carol"), status()["authenticated"]] == ["", ["carol"]]
    assert log_in("carol-admin") == ""
    assert all(log_in(user) for user in ("dave", "service", "bob", "root"))
    assert (status()["authenticated"], carols.pins_sent) == (["carol", "carol-admin"], 2)
    explained = json.loads(output("handlerd", "explain", "--json"))
    assert explained["users"] == ["carol", "carol-admin"]
    assert "SSSD gives service@example, but that is a system account" in explained["why"]
    assert "SSSD gives the account carol-admin" in output("handlerd", "doctor", "carol")
    slot.pull()

    forged = slot.insert(badge(1, Issuer("Test CA")))
    assert ("not trusted" in log_in("carol"), forged.pins_sent) == (True, 0)
    slot.pull()

    run("systemctl", "stop", "people")
    slot.insert(carols)
    assert log_in("carol") == ""
    run("systemctl", "stop", "sssd")
    for cache in Path("/var/lib/sss").glob("[dm][bc]/*"):
        cache.unlink()
    run("systemctl", "start", "sssd")
    run("systemctl", "reload", "handlerd")
    wait_for(lambda: status().get("warnings"), "the daemon to miss the owner")
    assert status()["authenticated"] == ["carol"]
    slot.pull()

    run("systemd-run", "--unit=people", "--service-type=forking", *SLAPD)
    run("systemctl", "stop", "sssd")
    slot.insert(carols)  # which has been here before
    (warning,) = status()["warnings"]
    assert (warning["users"], "SSSD cannot say" in warning["problem"]) == (explained["users"], True)
    assert "SSSD cannot say" in output("handlerd", "explain")
    assert lock_after(slot.pull) in explained["users"]

    slot.insert(badge(3))  # which has not
    run("systemctl", "start", "sssd")
    wait_for(lambda: owners() == ["erin"], "the owner")
    assert lock_after(slot.pull) == "erin"


def lock_after(cause):
    """Whom the agent finds that it has to lock. None of these people has a session."""
    return next_event("not locked", cause)["user"]
