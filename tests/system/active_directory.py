"""A badge in Samba's Active Directory, through SSSD. See scripts/test-active-directory."""

import os
from pathlib import Path

import pytest
from cryptography import x509

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.virtual.issuer import Issuer
from tests.support import kerberos
from tests.support.cards import PIN, key_for
from tests.support.pki import upn
from tests.system.host import apt, configure, output, run, status

DOMAIN, REALM, SERVER = "ad.example.test", "AD.EXAMPLE.TEST", "dc.ad.example.test"
PASSWORD, PLACE = "Correct horse 42", Path("/etc/samba")
KERBEROS = f"""[libdefaults]
default_realm = {REALM}
dns_lookup_kdc = false
rdns = false
pkinit_anchors = FILE:{PLACE}/ca.pem
[realms]
{REALM} = {{
    kdc = {SERVER}
    pkinit_kdc_hostname = {SERVER}
    pkinit_eku_checking = kpServerAuth
}}
[kdc]
enable-pkinit = yes
pkinit_identity = FILE:{PLACE}/kdc.pem,{PLACE}/kdc.key
pkinit_anchors = FILE:{PLACE}/ca.pem
"""
SSSD = f"""[sssd]
domains = {DOMAIN}
services = nss, pam
[domain/{DOMAIN}]
id_provider = ad
access_provider = ad
ad_server = {SERVER}
ad_hostname = laptop.{DOMAIN}
ad_gpo_access_control = disabled
ad_enable_gc = false
dyndns_update = false
use_fully_qualified_names = true
fallback_homedir = /
[certmap/{DOMAIN}/badges]
matchrule = <ISSUER>^CN=Test CA$
maprule = (userPrincipalName={{subject_nt_principal}})
"""
# Each account, and the UPN on its badge.
PEOPLE = {"carol": f"carol@{DOMAIN}", "dave": "1234567890@mil"}

# Samba's KDC checks only RSA signatures.
CA = Issuer("Test CA")
CA.key = key_for(Key.RSA_2048, "CA")
_SIGNS = x509.KeyUsage(*[False] * 5, True, True, False, False)
CA.certificate = CA.issue("Test CA", CA.key, x509.BasicConstraints(True, None), _SIGNS)

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def domain(yubikey):
    Path("/usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    Path("/usr/sbin/policy-rc.d").chmod(0o755)
    apt("install", *os.environ["MORE_PACKAGES"].split())
    Path("/usr/sbin/policy-rc.d").unlink()
    Path("/etc/hosts").write_text(f"127.0.0.1 {SERVER} localhost\n127.0.0.2 laptop.{DOMAIN}\n")
    Path("/etc/resolv.conf").unlink(missing_ok=True)
    Path("/etc/resolv.conf").write_text("nameserver 127.0.0.1\n")
    (PLACE / "smb.conf").unlink()
    names = f"--realm={REALM}", "--domain=AD", "--host-name=dc", "--host-ip=127.0.0.1"
    options = "interfaces=lo", "netbios name=DC", "vfs objects=dfs_samba4 acl_xattr xattr_tdb"
    given = *names, f"--adminpass={PASSWORD}", *(f"--option={option}" for option in options)
    run("samba-tool", "domain", "provision", *given)
    Path("/etc/krb5.conf").write_text(KERBEROS)
    Path("/var/lib/samba/private/krb5.conf").write_text(KERBEROS)
    kerberos.write_kdc_files(PLACE, REALM, x509.DNSName(SERVER), issuer=CA)
    for name, principal in PEOPLE.items():
        run("samba-tool", "user", "create", name, PASSWORD)
        change = f"dn: CN={name},CN=Users,DC=ad,DC=example,DC=test\nchangetype: modify\n"
        change += f"replace: userPrincipalName\nuserPrincipalName: {principal}\n"
        run("ldbmodify", "--url=/var/lib/samba/private/sam.ldb", stdin=change)
    run("systemd-run", "--unit=domain", "samba", "--foreground", "--debug-stdout", "--debuglevel=3")
    join = "adcli", "join", DOMAIN, "-S", SERVER, "-H", f"laptop.{DOMAIN}", "--stdin-password"
    wait_for(lambda: not run(*join, stdin=PASSWORD, check=False).returncode, "the join", 90)
    Path("/etc/sssd/sssd.conf").write_text(SSSD)
    Path("/etc/sssd/sssd.conf").chmod(0o600)
    run("systemctl", "start", "sssd")
    wait_for(lambda: output("getent", "passwd", f"carol@{DOMAIN}"), "SSSD", 60)
    run("install", "-m644", PLACE / "ca.pem", "/etc/handlerd/ca.pem")
    profiles = "handlerd-kerberos", "handlerd-keyring", "handlerd-keyring-directory"
    run("pam-auth-update", "--enable", *profiles)
    script = Path("/usr/local/bin/keyring")
    script.write_text("#!/bin/sh\ncat >/run/keyring\n")
    script.chmod(0o755)
    module = f"auth optional pam_exec.so expose_authtok {script}"
    Path("/etc/pam.d/greeter").write_text(
        f"@include common-auth\n{module}\n@include common-account\n"
    )


def log_in(user, secret):
    """What the keyring is given."""
    Path("/run/keyring").write_text("")
    run("pamtester", "greeter", user, "authenticate", "acct_mgmt", "setcred", stdin=f"{secret}\n")
    return Path("/run/keyring").read_text().rstrip("\0")


@pytest.mark.parametrize("name", PEOPLE)
def test_badge_logs_in_by_its_upn_and_gets_a_ticket(domain, slot, name):
    configure('[trust]\nca_files = ["../ca.pem"]\ndirectory = "sssd"\n')
    run("systemctl", "restart", "handlerd")  # so that it reads nsswitch.conf again
    slot.pull()
    slot.insert(kerberos.badge(*upn(PEOPLE[name]), issuer=CA))
    user = f"{name}@{DOMAIN}"
    wait_for(lambda: user in [reader["user"] for reader in status()["readers"]], "its owner")
    assert (log_in(user, PIN), status()["authenticated"]) == ("", [user])
    try:
        wait_for(lambda: f"krbtgt/{REALM}" in output("klist", user=user), "a ticket")
    finally:
        print(output("journalctl", "--output=cat", "--grep=Kerberos|KDC|PKINIT", "--lines=40"))
    assert f"Default principal: {name}@{REALM}" in output("klist", user=user)
    run("kvno", f"cifs/{SERVER}", user=user)
    assert "badPwdCount: 0" in output("samba-tool", "user", "show", name)
    assert [log_in(user, PASSWORD), log_in(user, PIN)] == [PASSWORD, PASSWORD]
