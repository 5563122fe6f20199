"""The profiles handlerd-kerberos, with a real MIT KDC, and handlerd-keyring, with real passwd."""

import json
import socket
from pathlib import Path

import pytest

from handlerd.demo.stack import wait_for
from tests.support import kerberos
from tests.support.cards import PIN
from tests.support.terminal import Terminal
from tests.system.host import PASSWORD, apt, configure, output, run

REALM, PLACE = "EXAMPLE.TEST", Path("/etc/krb5kdc")
CLIENT = f"""[libdefaults]
default_realm = {REALM}
pkinit_anchors = FILE:/etc/handlerd/ca.pem
[realms]
{REALM} = {{
    kdc = 127.0.0.1:8888
}}
"""
SERVER = f"""[realms]
{REALM} = {{
    kdc_listen = 127.0.0.1:8888
    kdc_tcp_listen = 127.0.0.1:8888
    pkinit_identity = FILE:{PLACE}/kdc.pem,{PLACE}/kdc.key
    pkinit_anchors = FILE:{PLACE}/ca.pem
}}
"""


@pytest.fixture(scope="module")
def realm(yubikey):
    Path("/usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    Path("/usr/sbin/policy-rc.d").chmod(0o755)
    apt("install", "krb5-kdc", "krb5-admin-server", "krb5-pkinit", "krb5-user")
    Path("/usr/sbin/policy-rc.d").unlink()
    Path("/etc/krb5.conf").write_text(CLIENT)
    (PLACE / "kdc.conf").write_text(SERVER)
    kerberos.write_kdc_files(PLACE, REALM)
    run("install", "-m644", PLACE / "ca.pem", "/etc/handlerd/ca.pem")
    run("kdb5_util", "create", "-s", "-P", "the master key")
    run("kadmin.local", "addprinc", "+requires_preauth", "-pw", "another password", "bob")
    run("pam-auth-update", "--enable", "handlerd-kerberos")
    yield
    run("pam-auth-update", "--disable", "handlerd-kerberos")
    run("systemctl", "stop", "krb5-kdc")


@pytest.fixture
def bob(realm, slot):
    """Inserts a badge of his with this principal."""
    configure('[trust]\nca_files = ["../ca.pem"]\n')
    run("systemctl", "restart", "krb5-kdc")
    run("kdestroy", user="bob")

    def insert(name="bob"):
        slot.pull()
        card = slot.insert(kerberos.badge(kerberos.principal(REALM, name)))
        run("handlerd", "enroll", "bob", "--pin-stdin", stdin=PIN)
        card.commands.clear()
        return card

    yield insert
    run("handlerd", "unenroll", "bob", "--all")


def log_in(service="login", name="bob", secret=PIN, **how):
    return run("pamtester", service, name, "authenticate", "setcred", stdin=f"{secret}\n", **how)


def ticket():
    has_one = f"krbtgt/{REALM}" in output("klist", user="bob")
    return has_one and next(Path("/tmp").glob("krb5cc_*")).read_bytes()


def finding(check, user="bob"):
    findings = json.loads(output("handlerd", "doctor", user, "--json"))
    return " ".join(each["detail"] for each in findings if each["check"] == check)


def failures():
    return "Failed password attempts: 0" not in output("kadmin.local", "getprinc", "bob")


def test_ticket_at_a_login_and_a_fresh_one_at_an_unlock(bob):
    card = bob()
    log_in()
    first = wait_for(ticket, "a ticket")
    log_in("swaylock", user="bob")
    wait_for(lambda: ticket() not in (False, first), "a fresh ticket")
    assert (card.pins_sent, failures()) == (4, False)
    wait_for(lambda: "got a ticket" in finding("Kerberos"), "doctor")
    wait_for(lambda: not card.applet.pin.verified, "the logout")
    run("kdestroy", user="bob")
    log_in("sudo")
    log_in(secret=PASSWORD)
    assert (ticket(), card.pins_sent) == (False, 5)
    assert PIN not in output("journalctl", "-t", "handlerd-kinit", "-o", "cat").split()


def test_login_with_the_kdc_stopped_or_silent(bob):
    card = bob()
    run("systemctl", "stop", "krb5-kdc")
    log_in()
    wait_for(lambda: "Cannot contact any KDC" in finding("Kerberos"), "doctor")
    with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.create_server(("127.0.0.1", 8888)):
        udp.bind(("127.0.0.1", 8888))
        log_in()
        assert output("pgrep", "--uid", "bob", "kinit"), "the login has not waited for it"
        run("pkill", "--uid", "bob", "kinit")
    assert (ticket(), card.pins_sent) == (False, 2)


def test_doctor_says_why_the_kdc_refuses(bob):
    bob("somebody-else")
    log_in()
    wait_for(lambda: "Client name mismatch" in finding("Kerberos"), "doctor")
    assert not ticket()


@pytest.fixture
def keyring(slot):
    """Gives what a module after common-auth finds in PAM_AUTHTOK after a login by PIN."""
    script = Path("/usr/local/bin/keyring")
    script.write_text("#!/bin/sh\ncat >/run/keyring\n")
    script.chmod(0o755)
    module = f"auth optional pam_exec.so expose_authtok {script}"
    Path("/etc/pam.d/greeter").write_text(f"@include common-auth\n{module}\n")

    def opened():
        Path("/run/keyring").write_text("")
        log_in("greeter", "alice")
        return Path("/run/keyring").read_text().rstrip("\0")

    yield opened
    run("rm", "--force", "/etc/pam.d/greeter", "/etc/pam.d/finger")
    run("pam-auth-update", "--disable", "handlerd-keyring")
    run("find", "/var/lib/handlerd/keyring", "-type", "f", "-delete")
    run("chpasswd", stdin=f"alice:{PASSWORD}\n")


def test_setup_turns_the_keyring_on_and_passwd_keeps_it_current(keyring):
    with Terminal("setup", "alice", program=["handlerd"]) as terminal:
        terminal.type("y\n", after="Go ahead?")
        terminal.type("a guess\n", after="The password of alice")
        terminal.type(f"{PASSWORD}\n", after="That is not the password.\r\nThe password of alice")
        assert terminal.finish("Without the token") == 0
    assert (keyring(), "can open the password" in finding("keyring", "alice")) == (PASSWORD, True)
    run("passwd", stdin=f"{PASSWORD}\nnew secret 42\nnew secret 42\n", user="alice")
    assert keyring() == "new secret 42"
    # A finger opens the screen after a wrong password.
    lines = Path("/etc/pam.d/common-auth").read_text().replace("pam_unix.so", "pam_permit.so")
    Path("/etc/pam.d/finger").write_text(lines)
    log_in("finger", "alice", "not the password")
    assert keyring() == "new secret 42"
    # sudo names its target only after it has checked the caller's password.
    run("pam-auth-update", "--enable", "handlerd-keyring-directory")
    run("useradd", "--password", "*", "grace")
    run("handlerd", "enroll", "grace", "--trust-self-signed", "--pin-stdin", stdin=PIN)
    Path("/etc/sudoers.d/grace").write_text("alice ALL=(grace) ALL\n")
    run("sudo", "-kS", "--user=grace", "true", stdin="new secret 42\n", user="alice")
    assert "no stored password yet" in finding("keyring", "grace")
    run("handlerd", "unenroll", "grace")
    run("pam-auth-update", "--disable", "handlerd-keyring-directory")
    run("rm", "/etc/sudoers.d/grace")
    assert "new secret 42" not in output("journalctl")
    assert not output("grep", "-r", "new secret 42", "/var/lib/handlerd", "/run/handlerd")
