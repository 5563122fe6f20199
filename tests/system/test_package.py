"""The installed package: its services, PAM in real programs, the doctor, upgrade and removal."""

import json
import re
import select
import shlex
import socket
from pathlib import Path

from handlerd.demo.stack import wait_for
from handlerd.token.pairing import READER_ENTRY as TOKEN_ENTRY
from tests.support.cards import PIN, WRONG_PIN
from tests.support.terminal import Terminal
from tests.system.host import (
    PASSWORD,
    REMOTE,
    Session,
    XDesktop,
    apt,
    configure,
    console_login,
    output,
    package,
    run,
    status,
)

COMMON_AUTH = Path("/etc/pam.d/common-auth")


def authenticates(user, *answers):
    typed = "".join(f"{answer}\n" for answer in answers)
    return (
        run("pamtester", "common-auth", user, "authenticate", stdin=typed, check=False).returncode
        == 0
    )


def test_services_are_confined(yubikey):
    for unit in ("handlerd", "handlerd-lock"):
        run("systemd-analyze", "security", "--threshold=15", f"{unit}.service")
        assert output("systemctl", "is-enabled", unit) == "enabled"
        assert output("pgrep", "--count", "--uid", unit) == "1"
    for user, argv in (
        ("bob", ["ls", "/var/lib/handlerd"]),
        ("bob", ["ls", "/run/handlerd"]),
        ("handlerd", ["touch", "/var/lib/handlerd/enrollments/alice/x"]),
    ):
        assert "Permission denied" in run("runuser", "-u", user, "--", *argv, check=False).stderr


def test_reload_fails_on_a_bad_configuration_and_keeps_the_old(slot):
    run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)
    Path("/etc/handlerd/conf.d/test.toml").write_text("oops = 1")
    assert run("systemctl", "reload", "handlerd", check=False).returncode
    assert status()["authenticated"] == ["alice"]


def test_pin_and_password_work_in_sudo_and_login(slot):
    Path("/etc/sudoers.d/alice").write_text("alice ALL=(ALL) ALL\n")
    sudo = ["runuser", "-u", "alice", "--", "sudo", "-k"]
    for secret in (PIN, PASSWORD):
        with Terminal(program=[*sudo, "id", "-un"]) as terminal:
            terminal.type(f"{secret}\n", after="[sudo] PIN or password for alice: ")
            terminal.expect("root")
        with Terminal(program=["login", "alice"]) as terminal:
            terminal.type(f"{secret}\n", after="PIN or password: ")
            terminal.type("id\n", after="$ ")
            terminal.expect("(alice)")


def test_card_is_not_offered_inside_a_remote_login(slot):
    for options, prompt in (((), "PIN"), (REMOTE, "Password")):
        with console_login("alice", *options) as terminal:
            terminal.type("pamtester common-auth alice authenticate\n")
            terminal.expect(prompt)


def test_nobody_far_away_reaches_the_card_at_the_desk(slot, yubikey):
    """Bob's service manager has no session that logind could mark remote."""
    sent = yubikey.pins_sent
    with console_login("bob", *REMOTE) as terminal:
        terminal.type("systemd-run --user --pty su alice -c true; echo over$?\n")
        terminal.type(f"{WRONG_PIN}\n", after="assword")
        terminal.expect("over1")
    with console_login("alice", *REMOTE) as terminal:
        terminal.type(f"echo {WRONG_PIN} | handlerd login --pin-stdin\n")
        terminal.expect("handlerd: ")
    assert yubikey.pins_sent == sent


def test_card_only_login_and_the_way_back(slot):
    run("pam-auth-update", "--enable", "handlerd-card-only")
    run("gpasswd", "--add", "alice", "handlerd-card-only")
    assert authenticates("alice", PIN)
    assert not authenticates("alice", PASSWORD, PASSWORD)
    assert authenticates("bob", PASSWORD)
    run("gpasswd", "--delete", "alice", "handlerd-card-only")
    assert authenticates("alice", PASSWORD)
    assert authenticates("alice", PIN)
    run("pam-auth-update", "--disable", "handlerd-card-only")


def test_ctrl_c_ends_a_card_only_sudo_that_waits_for_the_card(slot):
    run("pam-auth-update", "--enable", "handlerd-card-only")
    run("gpasswd", "--add", "alice", "handlerd-card-only")
    slot.pull()
    with Terminal(program=["runuser", "-u", "alice", "--", "sudo", "-k", "true"]) as terminal:
        terminal.type("\x03", after="Insert your card.")
        assert terminal.process.wait(terminal.patience)  # which is less than the wait of 60 s
    run("gpasswd", "--delete", "alice", "handlerd-card-only")
    run("pam-auth-update", "--disable", "handlerd-card-only")


def test_unlock_only_profile_takes_the_pin_once_there_is_a_session(slot):
    run("pam-auth-update", "--disable", "handlerd", "--enable", "handlerd-unlock-only")
    assert (authenticates("alice", PIN), authenticates("alice", PASSWORD)) == (False, True)
    with console_login("alice"):
        assert authenticates("alice", PIN)
    run("pam-auth-update", "--disable", "handlerd-unlock-only", "--enable", "handlerd")


def test_pin_reaches_neither_kerberos_nor_sssd(slot):
    Path("/etc/krb5.conf").write_text(
        "[libdefaults]\ndefault_realm = TEST\n[realms]\nTEST = {\nkdc = 127.0.0.1:8888\n}\n"
    )
    apt("install", "libpam-krb5", "libpam-sss")
    modules = re.findall(r"^auth.*pam_(\w+)\.so", COMMON_AUTH.read_text(), re.MULTILINE)
    assert modules[:5] == ["handlerd", "handlerd", "krb5", "unix", "sss"]
    with socket.socket(type=socket.SOCK_DGRAM) as kdc:
        kdc.bind(("127.0.0.1", 8888))
        assert (authenticates("alice", PIN), authenticates("alice", WRONG_PIN)) == (True, False)
        assert not select.select([kdc], [], [], 0)[0]
        with Terminal(program=["pamtester", "common-auth", "alice", "authenticate"]) as terminal:
            terminal.type(f"{PASSWORD}\n", after="(2 tries): ")
            assert select.select([kdc], [], [], 30)[0], "Kerberos does get the password"
    apt("remove", "libpam-krb5", "libpam-sss")


def doctor(*options, **how):
    findings = json.loads(output("handlerd", "doctor", "alice", "--json", *options, **how))
    fixes = {(f["check"], f["status"]): f["fix"] for f in findings if f["status"] != "ok"}
    # This machine's readers are vpcd's.
    assert fixes.pop(("vpcd", "warning")).startswith("sudo rm /etc/reader.conf.d/vpcd && ")
    return fixes


def test_doctor_finds_what_is_broken_and_says_how_to_mend_it(slot):
    assert doctor() == {}
    configure('[lock]\naction = "none"')
    assert set(doctor()) == {("lock", "warning")}
    configure("")
    assert set(doctor(user="alice").values()) == {"sudo handlerd doctor"}

    Path("/etc/handlerd/handlerd.toml").chmod(0o600)
    run(*doctor()["configuration", "failed"].split())

    rule = Path("/etc/polkit-1/rules.d/00-deny.rules")
    rule.write_text(
        'polkit.addRule(function (a, s) { if (s.user == "handlerd-lock") return "no"; });'
    )
    wait_for(lambda: ("polkit", "failed") in doctor(), "polkit to read the rule")
    rule.unlink()
    run("systemctl", "stop", "handlerd-lock")
    run("pam-auth-update", "--disable", "handlerd")
    fixes = doctor()
    assert set(fixes) == {("services", "failed"), ("PAM", "warning")}
    for fix in fixes.values():
        run(*fix.partition(";")[0].split())
    wait_for(lambda: doctor() == {}, "the fixes to work")


def test_doctor_tests_the_lock_for_real(slot, yubikey):
    def verdict():
        argv = ["handlerd", "doctor", "--test-lock"]
        with Terminal(program=["runuser", "-u", "alice", "--", *argv]) as terminal:
            terminal.expect("Pull your card now")
            slot.pull()
            return terminal.finish("confirm")

    XDesktop("alice", ":1")
    assert verdict() == 0
    slot.insert(yubikey)
    Session("alice", "sleep", "600")
    assert verdict() == 1


def test_manuals_and_completion_are_installed(yubikey):
    for page, text in (
        ("1/handlerd.1", "unenroll"),
        ("5/handlerd.toml.5", "crl_files"),
        ("8/pam_handlerd.8", "PAM_MAXTRIES"),
    ):
        assert text in output("zcat", f"/usr/share/man/man{page}.gz")
    script = ". /usr/share/bash-completion/completions/handlerd; "
    script += "COMP_WORDS=(handlerd unen); COMP_CWORD=1; _shtab_handlerd; echo $COMPREPLY"
    assert output("bash", "-c", script) == "unenroll"
    script = script.replace("unen); COMP_CWORD=1", "unenroll alice ''); COMP_CWORD=3")
    names = output("handlerd", "enrollments", "--names", user="alice").splitlines()
    script = script.replace("$COMPREPLY", '"${COMPREPLY[@]}"')
    assert shlex.split(output("bash", "-c", script, user="alice")) == names != []


def test_upgrade_keeps_everything_and_removal_takes_pam_out(slot, tmp_path):
    settings = Path("/etc/handlerd/handlerd.toml")
    settings.write_text(
        edited := settings.read_text().replace("#confirm_timeout = 5", "confirm_timeout = 6")
    )
    run("dpkg-deb", "--raw-extract", package(), tmp_path / "next")
    run("sed", "-i", "/^Version:/s/$/+1/", tmp_path / "next/DEBIAN/control")
    run("dpkg-deb", "-Znone", "--build", tmp_path / "next", tmp_path / "next.deb")
    apt("install", tmp_path / "next.deb")
    assert settings.read_text() == edited
    assert authenticates("alice", PIN)

    sudo = Path("/etc/pam.d/sudo")
    original = sudo.read_text()
    for lines in (
        "auth required pam_handlerd.so\n",
        "auth [success=done default=ignore] pam_handlerd.so wait\nauth requisite pam_deny.so\n",
    ):
        sudo.write_text(lines + original)
        refused = run("dpkg", "--remove", "handlerd", check=False)
        assert "would lock you out" in refused.stderr
    Path("/etc/pam.d/card").write_text("auth required pam_handlerd.so\n")
    for line in ("@include card\n", "auth include card\n", "auth substack /etc/pam.d/card\n"):
        sudo.write_text(line + original)
        assert "would lock you out" in run("dpkg", "--remove", "handlerd", check=False).stderr
    Path("/etc/pam.d/card").unlink()
    assert authenticates("alice", PIN)
    sudo.write_text(original)

    run("pam-auth-update", "--enable", "handlerd-card-only")
    run("gpasswd", "--add", "alice", "handlerd-card-only")
    assert "is no socket yet" in run("handlerd", "pair", "--socket", "/run/later.sock").stderr
    apt("remove", "handlerd")
    assert not TOKEN_ENTRY.exists(), "pcscd would not start without the driver"
    assert "handlerd" not in COMMON_AUTH.read_text()
    assert authenticates("alice", PASSWORD)
    assert not Path("/usr/lib/handlerd").exists()

    installed = apt("install", package())
    assert "card-only login is off" in installed.stdout + installed.stderr
    run("pam-auth-update", "--enable", "handlerd")
    wait_for(status, "the daemon")
    assert "handlerd-card-only" in doctor()["PAM", "warning"]
    run("gpasswd", "--delete", "alice", "handlerd-card-only")
    assert TOKEN_ENTRY.exists()
    assert authenticates("alice", PIN)
