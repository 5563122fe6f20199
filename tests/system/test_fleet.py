"""Mapping, a secure channel and the refresh, each inside the sandbox of its unit."""

from pathlib import Path

from handlerd.demo.stack import wait_for
from handlerd.virtual.security import SecurityDomain
from tests.support.cards import CA, PIN, Card
from tests.support.pki import Web, crl, crl_at, upn
from tests.support.station import KEY_LINES, KEYS, write_secret
from tests.system.host import configure, output, run, status

SETTINGS = """
[cards.enroller]
secure_channel = "scp03"
[trust]
ca_files = ["../ca.pem"]
missing_revocation = "refuse"
[[trust.mappings]]
issuer = "CN=Test CA"
field = "upn"
match = "{user}@example.com"
"""


def test_first_use_brings_a_refresh_and_a_later_one_ends_a_revoked_login(slot):
    run("systemd-analyze", "security", "--threshold=20", "handlerd-refresh.service")
    assert output("systemctl", "is-active", "handlerd-refresh.timer") == "active"
    Path("/etc/handlerd/ca.pem").write_bytes(CA.pem)
    keys = write_secret(Path("/etc/handlerd/enroller.keys"), KEY_LINES)
    run("sh", "-c", f"chgrp handlerd {keys}; chmod 640 {keys}")
    configure(SETTINGS)
    with Web() as web:
        web.pages["/crl"] = crl(CA, filler=5000, age=1)
        names = upn("bob@example.com"), crl_at(f"{web.url}/crl")
        certificate = CA.issue("Bob", Card("enroller").key, *names)
        slot.pull()
        slot.insert(Card("enroller", certificate=certificate, domain=SecurityDomain("scp03", KEYS)))
        login = ["handlerd", "login", "bob", "--pin-stdin"]
        assert "is missing" in run(*login, stdin=PIN, check=False).stderr
        wait_for(lambda: list(Path("/var/lib/handlerd/revocation").glob("*.crl")), "the refresh")
        run("systemctl", "start", "handlerd-refresh")
        run(*login, stdin=PIN)
        assert status()["authenticated"] == ["bob"]
        web.pages["/crl"] = crl(CA, certificate, filler=5000)
        run("systemctl", "start", "handlerd-refresh")
        assert status()["authenticated"] == []
    for user in ("handlerd-refresh", "handlerd-lock", "bob"):
        assert run("runuser", "-u", user, "--", "cat", keys, check=False).returncode
