"""Policy levels and their targets, with a token behind the packaged driver and the examples."""

import shutil
from pathlib import Path

import pytest

from handlerd.demo.stack import wait_for
from handlerd.token import transport
from handlerd.token.reader import Reader
from handlerd.token.server import Server
from handlerd.virtual.issuer import Issuer
from tests.support.cards import PIN, Card
from tests.system.host import (
    REMOTE,
    Session,
    XDesktop,
    configure,
    console_login,
    journal,
    output,
    run,
    status,
)

EXAMPLES, SOCKET = Path("/usr/share/doc/handlerd/examples"), Path("/run/token.sock")
HANDLERD = "org.handlerd.Handler1", "/org/handlerd/Handler1", "org.handlerd.Handler1"
SECRET = Path("/mnt/vault/secret")
SETTINGS = """
[[levels]]
require = ["token"]
[[levels]]
require = ["card"]
[[levels]]
require = ["docked"]
[mechanisms.token]
reader = "handlerd token"
[mechanisms.docked]
account = "docked"
"""


@pytest.fixture(scope="module")
def token(yubikey):
    own = Issuer("alice's token")
    (card := Card(certificate=own.certificate)).applet.key = own.key
    (reader := Reader()).insert(card)
    (server := Server(reader, transport.Unix(SOCKET))).switch_on()
    run("handlerd", "pair", "--socket", SOCKET)
    run("systemctl", "restart", "pcscd")
    wait_for(lambda: has_token("present"), "the token")
    run("handlerd", "enroll", "alice", "--trust-self-signed", "--pin-stdin", stdin=PIN)
    run("useradd", "--system", "docked")
    Path("/srv/vault").mkdir(parents=True)
    Path("/srv/vault/secret").touch()
    for name in ("vault.service", "docked.service"):
        shutil.copy(EXAMPLES / name, "/etc/systemd/system")
    run("sed", "-i", "s,/sys/class/net/eth0/,/run/,", "/etc/systemd/system/docked.service")
    run("systemctl", "enable", "vault")
    yield server
    server.switch_off()


def has_token(state):
    return any("token" in r["name"] and r["state"] == state for r in status().get("readers", []))


def targets():
    names = [f"handlerd-level@{number}.target" for number in (1, 2, 3)]
    return [state == "active" for state in output("systemctl", "is-active", *names).split()]


def expect_level(level):
    due = [number <= level for number in (1, 2, 3)]
    wait_for(lambda: targets() == due and SECRET.exists() == due[1], f"the units of level {level}")


def raise_to(level):
    for number in range(1, level + 1):
        run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)
        expect_level(number)


@pytest.fixture
def desktop(token, slot):
    if not token.on:
        token.switch_on()
    configure(SETTINGS)
    wait_for(lambda: has_token("present") or has_token("authenticated"), "the token")
    run("busctl", "call", *HANDLERD, "Deauthenticate", "s", "alice")
    desktop = XDesktop("alice", ":1")
    run("loginctl", "activate", desktop.id)
    return desktop


def test_card_gives_level_2_and_only_the_tokens_loss_locks(desktop, token, slot):
    assert run("systemctl", "start", "vault", check=False).returncode
    raise_to(2)
    locks = len(journal("locked"))
    slot.pull()
    expect_level(1)
    assert not desktop.locked
    token.switch_off()
    wait_for(lambda: desktop.locked, "the lock")
    expect_level(0)
    assert [lock["reader"] for lock in journal("locked")[locks:]] == ["handlerd token 00 00"]


def test_login_in_a_remote_session_reaches_only_the_forwarded_token(desktop):
    with console_login("alice", *REMOTE) as terminal:
        for _ in range(2):
            terminal.type(f"echo {PIN} | handlerd login --pin-stdin\n")
        terminal.type("echo over$?\n")
        terminal.expect("over0")
    proved = [r["name"] for r in status()["readers"] if r["state"] == "authenticated"]
    assert proved == ["handlerd token 00 00"]


def test_targets_follow_the_seat_and_outlive_neither_process(desktop):
    raise_to(2)
    run("loginctl", "activate", Session("bob", "sleep", "600").id)
    expect_level(0)
    run("loginctl", "activate", desktop.id)
    expect_level(2)
    run("systemctl", "stop", "handlerd-lock")
    expect_level(0)
    run("systemctl", "start", "handlerd-lock")
    expect_level(2)
    run("systemctl", "kill", "--signal=KILL", "handlerd")
    expect_level(0)
    wait_for(lambda: desktop.locked and has_token("present"), "the lock, and a new daemon")
    assert targets() == [False] * 3


def test_only_the_listed_account_raises_a_level(desktop):
    raise_to(2)
    Path("/run/carrier").write_text("1")
    sensor = ["/usr/lib/handlerd/bin/python3", "-B", EXAMPLES / "sensor.py", "docked"]
    for user in ("alice", "root"):
        done = run(*sensor, "/run/carrier", "alice", user=user, check=False)
        assert "PermissionDenied" in done.stderr
    for user, unit in (("alice", "handlerd-level@3.target"), ("handlerd-lock", "docked.service")):
        done = run("systemctl", "--no-ask-password", "start", unit, user=user, check=False)
        assert done.returncode
    assert targets() == [True, True, False]
    run("systemctl", "start", "docked")
    expect_level(3)
    run("systemctl", "stop", "docked")
    expect_level(2)
    assert not desktop.locked


def test_no_target_is_up_during_a_sleep_although_the_sensor_goes_on(desktop, pretend_sleep):
    configure('[[levels]]\nrequire = ["docked"]\n[mechanisms.docked]\naccount = "docked"')
    Path("/run/carrier").write_text("1")
    run("systemctl", "start", "docked")
    expect_level(1)
    # The sensor reports every second, and the sleep lasts until it has.
    asleep = "busctl monitor --match member=Report | grep -qm1 Member=Report; "
    assert pretend_sleep(f"{asleep}systemctl is-active handlerd-level@1.target") == "inactive\n"
    expect_level(1)
    assert desktop.locked
    run("systemctl", "stop", "docked")
