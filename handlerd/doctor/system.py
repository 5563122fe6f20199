"""Checks of what surrounds handlerd: its services, polkit, pcscd's drivers and PAM."""

import asyncio
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from handlerd import accounts
from handlerd.bus.client import fetch_properties
from handlerd.config import DEFAULT_PATH, Config
from handlerd.doctor import Finding, pam_stack
from handlerd.errors import Refusal

_DAEMON, _AGENT = "handlerd.service", "handlerd-lock.service"
_REFRESH = "handlerd-refresh"
_DELAY_SLEEP = "org.freedesktop.login1.inhibit-delay-sleep"
_POLKIT = {
    _DAEMON: ("org.debian.pcsc-lite.access_pcsc", "org.debian.pcsc-lite.access_card", _DELAY_SLEEP),
    _AGENT: ("org.freedesktop.login1.lock-sessions", "org.freedesktop.login1.manage", _DELAY_SLEEP),
}
_RULES = "/usr/share/polkit-1/rules.d/60-handlerd.rules"
_NETWORK = Path("/proc/net")
_VPCD_LISTENS = re.compile(rb": 0+:8C7B 0+:0000 0A ")  # on port 35963 of every address


def services() -> Iterator[Finding]:
    if not _has_systemd():
        yield Finding(
            "services", "warning", "No systemd here.", "Start `handlerd lock-agent` yourself."
        )
        return
    for unit in (_DAEMON, _AGENT):
        enable = f"sudo systemctl enable --now {unit}"
        if (state := _unit(unit, "ActiveState")) != "active":
            fix = f"{enable}; if that fails, see `journalctl -u {unit}`."
            yield Finding("services", "failed", f"{unit} is {state}.", fix)
        elif _unit(unit, "UnitFileState") != "enabled":
            yield Finding("services", "warning", f"{unit} will not start at boot.", enable)
        else:
            yield Finding("services", "ok", f"{unit} is running.")


def refresh_timer(config: Config) -> Iterator[Finding]:
    if not (config.ca_files and _has_systemd()):
        return
    if _unit(f"{_REFRESH}.timer", "ActiveState") != "active":
        fix = f"sudo systemctl enable --now {_REFRESH}.timer"
        yield Finding("revocation", "warning", "Nothing fetches revocation information.", fix)
    elif _unit(_REFRESH, "ActiveState") == "failed":
        fix = f"See `journalctl -u {_REFRESH}`."
        yield Finding("revocation", "warning", "The last refresh failed.", fix)
    else:
        yield Finding("revocation", "ok", f"{_REFRESH}.timer is running.")


def daemon() -> Iterator[Finding]:
    try:
        watching = asyncio.run(fetch_properties())["Watching"]
    except Refusal as refusal:
        yield Finding("daemon", "failed", str(refusal), f"sudo systemctl restart {_DAEMON}")
        return
    if watching:
        yield Finding("daemon", "ok", "It answers, and watches the readers.")
    else:
        fix = f"Fix pcscd or polkit; `journalctl -u {_DAEMON}` has the reason."
        yield Finding("daemon", "failed", "It cannot reach pcscd.", fix)


def polkit() -> Iterator[Finding]:
    """Asks polkit itself about the running processes."""
    if not _has_systemd():
        return
    if not shutil.which("pkcheck"):
        yield Finding("polkit", "failed", "polkit is not installed.", "sudo apt install polkitd")
    elif os.geteuid():
        yield Finding("polkit", "warning", "Only root can check this.", "sudo handlerd doctor")
    else:
        for unit, actions in _POLKIT.items():
            if (pid := _unit(unit, "MainPID")) == "0":
                continue
            # An action that nothing has registered is not checked either: pcscd 1.x has none.
            known = [a for a in actions if _run("pkaction", "--action-id", a).returncode == 0]
            if denied := [a for a in known if _run("pkcheck", "-a", a, "-p", pid).returncode]:
                fix = (
                    f"Reinstall {_RULES}, and look in /etc/polkit-1/rules.d for a rule against it."
                )
                yield Finding("polkit", "failed", f"{unit} is denied {', '.join(denied)}.", fix)
            else:
                yield Finding("polkit", "ok", f"{unit} has what it needs.")


def vpcd() -> Iterator[Finding]:
    """The driver for virtual readers takes a card from whoever connects to its TCP port."""
    restart, findings = "sudo systemctl restart pcscd", []
    for path in sorted(Path("/etc/reader.conf.d").glob("[!.]*")):
        drivers = re.findall(rb"^[ \t]*LIBPATH[ \t]+(\S+)", _read(path), re.MULTILINE)
        if any(is_vpcd := [b"libifdvpcd" in driver for driver in drivers]):
            detail = f"{path} makes pcscd accept virtual cards from the network."
            fix = f"sudo rm {shlex.quote(str(path))} && {restart}"
            if not all(is_vpcd):
                fix = f"Delete the entry for libifdvpcd from that file, then run `{restart}`."
            findings.append(Finding("vpcd", "warning", detail, fix))
    # pcscd keeps a driver after its entry is deleted. The demo's private network has no routes.
    has_routes = len(_read(_NETWORK / "route").splitlines()) > 1
    listens = _VPCD_LISTENS.search(_read(_NETWORK / "tcp") + _read(_NETWORK / "tcp6"))
    if has_routes and listens and not findings:
        detail = "pcscd still accepts virtual cards from the network, on port 35963."
        findings.append(Finding("vpcd", "warning", detail, restart))
    yield from findings


def file_access(config: Config) -> Iterator[Finding]:
    """Checks that the services' own accounts can read their files."""
    if os.geteuid() or not _has_systemd():
        return
    settings = [DEFAULT_PATH, *(DEFAULT_PATH.parent / "conf.d").glob("*.toml")]
    trust = [config.state_dir, *config.ca_files, *config.intermediate_files, *config.crl_files]
    private = {config.state_dir: "chgrp handlerd"}
    if config.enroller_secure_channel != "none":
        trust.append(config.enroller_key_file)
        private[config.enroller_key_file] = 'sh -c \'chgrp handlerd "$0"; chmod 640 "$0"\''
    for unit, paths in ((_DAEMON, settings + trust), (_AGENT, settings)):
        user = _unit(unit, "User")
        for path in filter(os.path.exists, paths if user else ()):
            if _run("runuser", "-u", user, "--", "test", "-r", str(path)).returncode:
                fix = f"sudo {private.get(path, 'chmod a+rX')} {shlex.quote(str(path))}"
                yield Finding("configuration", "failed", f"{unit} cannot read {path}.", fix)


def pam_files() -> list[str]:
    """The files in /etc/pam.d that use our module."""
    return pam_stack.files_with_module()


def pam() -> Iterator[Finding]:
    used = pam_files()
    places = ("lib*/security", "lib/*/security")
    if not any(any(Path("/usr").glob(f"{place}/pam_handlerd.so")) for place in places):
        fix = "Install the handlerd package."
        yield Finding("PAM", "failed" if used else "warning", "pam_handlerd.so is missing.", fix)
    elif pam_stack.asks_for_pin():
        yield Finding("PAM", "ok", f"pam_handlerd.so is in {', '.join(used)}.")
    else:
        fix = "sudo pam-auth-update --enable handlerd"
        yield Finding("PAM", "warning", "Not enabled, so the PIN unlocks nothing.", fix)


def card_only() -> Iterator[Finding]:
    members = accounts.card_only_members()
    in_use = any(
        accounts.CARD_ONLY_GROUP.encode() in _read(Path("/etc/pam.d", f)) for f in pam_files()
    )
    if members and not in_use:
        detail = f"Card-only login is off, so the password works for {', '.join(members)}."
        yield Finding("PAM", "warning", detail, "sudo pam-auth-update --enable handlerd-card-only")


def lock_action(config: Config) -> Iterator[Finding]:
    if config.lock_action == "none":
        detail = 'With action = "none", a pull locks only for people who run an agent of their own.'
        yield Finding(
            "lock", "warning", detail, 'Unless they all do, set action = "lock" under [lock].'
        )


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _has_systemd() -> bool:
    return Path("/run/systemd/system").is_dir()


def _unit(unit: str, name: str) -> str:
    return _run("systemctl", "show", "--value", f"--property={name}", unit).stdout.strip()


def _run(*argv: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(argv, capture_output=True, text=True, check=False)
