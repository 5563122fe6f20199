"""Pairing and a login over the kernel's own L2CAP, between virtual controllers, with real BlueZ."""

import re
import shutil
import socket
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import pytest
from dbus_next import Variant

from handlerd.demo import stack
from handlerd.demo.stack import wait_for
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.token import pairing, transport
from tests.support.cards import PIN
from tests.support.desk import Desk, lost
from tests.support.peer import PROPERTIES
from tests.support.remote import soft_card
from tests.support.terminal import Terminal

WORK = Path("build/bluetooth").absolute()
HOST, TOKEN, STRANGER = "hci0", "hci1", "hci2"
READER = "handlerd token 00 00"


@cache
def program(name):
    return next(WORK.glob(f"parts/**/*bin/{name}"), WORK / f"parts/usr/libexec/bluetooth/{name}")


def adapter(name):
    return subprocess.check_output([program("hciconfig"), name], text=True)


def address(name):
    return re.search(r"BD Address: (\S+)", adapter(name))[1]


def switch(desk, name, setting, on=True):
    where = {"destination": "org.bluez", "path": f"/org/bluez/{name}", "interface": PROPERTIES}
    change = "org.bluez.Adapter1", setting, Variant("b", on)
    return desk.peer.call("Set", "ssv", *change, **where) is None


@pytest.fixture
def desk():
    stack.PATIENCE = Terminal.patience = 60  # the processor is emulated
    pairing.DRIVER.parent.mkdir(exist_ok=True)
    shutil.copy(WORK / "libifdhandlerd.so", pairing.DRIVER)
    with Desk(Path(tempfile.mkdtemp(dir="/run"))) as desk:
        desk.readers = [READER]
        desk.start_bus()
        desk.peer = desk.new_peer()
        desk.start(
            "btvirt", [program("btvirt"), "-l3"], Path(f"/sys/class/bluetooth/{STRANGER}").exists
        )
        desk.start(
            "bluez", [program("bluetoothd"), "-n"], lambda: "management" in desk.log("bluez")
        )
        for name in (HOST, TOKEN, STRANGER):
            wait_for(partial(switch, desk, name, "Powered"), "BlueZ to have the adapter")
        yield desk
        desk.peer.close()
        print(*map(desk.log, desk.processes))


def pair(host):
    with Terminal("pair", "--as-token", "--adapter", TOKEN) as token:
        token.expect(f"sudo handlerd pair {address(TOKEN)}")
        assert "ISCAN" in adapter(TOKEN)
        with Terminal("pair", address(TOKEN), "--adapter", host) as other:
            for side in (token, other):
                side.type("y\n", after="too? [y/N]")
            assert len(set(re.findall(r"show (\d{6})", token.screen + other.screen))) == 1
            assert other.finish("Wrote") == 0
        assert token.finish(f"Paired with {address(host)}") == 0
    assert "ISCAN" not in adapter(TOKEN)


def is_served(source, security):
    with socket.socket(socket.AF_BLUETOOTH, socket.SOCK_SEQPACKET, socket.BTPROTO_L2CAP) as link:
        link.setsockopt(274, 4, bytes([security, 0]))
        link.bind((address(source), 0))
        link.settimeout(90)
        try:
            link.connect((address(TOKEN), transport.PSM))
            link.send(bytes.fromhex("09 00000000"))
            return link.recv(99) == bytes.fromhex("09 67020000")
        except (ConnectionError, PermissionError):
            return False


def test_pairing_login_switching_off_and_strangers(desk):
    with Terminal("token", "--virtual", soft_card(desk), "--keypad") as token:
        assert token.finish("no host yet") == 2
    pair(HOST)
    with Terminal("token", "--virtual", soft_card(desk), "--keypad") as token:
        token.type(f"{PIN}\n", after="Choose")
        token.expect("(*) on")
        assert is_served(HOST, security=3)
        assert switch(desk, TOKEN, "Discoverable")  # or the stranger could not even reach it
        assert [is_served(STRANGER, security) for security in (1, 3)] == [False, False]
        assert switch(desk, TOKEN, "Discoverable", False)

        desk.start_pcscd_with(pairing.READER_ENTRY.read_text())
        desk.start_daemon()
        desk.start_agent()
        for _ in range(2):
            desk.peer.expect(("CardPresented", "alice", READER))
            assert desk.peer.is_authenticated() is False
            with Connection(*choose_card(READER)) as link:  # several times the MTU of 672 bytes
                assert link.transmit(bytes.fromhex("00FF0000 00 0FA0") + bytes(4000)) == b"\x6d\x00"
            connections = subprocess.check_output(
                [program("hcitool"), "-i", TOKEN, "con"], text=True
            )
            assert re.search(f"{address(HOST)}.* AUTH ENCRYPT", connections), connections
            attempt = desk.peer.login()
            token.type(f"{PIN}\n", after="PIN: ")
            assert attempt.result(180) is None
            token.type("o")
            prompt, granted = ("Prompt", "use-pinpad", 3), ("Authenticated", "alice", READER)
            desk.peer.expect(prompt, granted, lost("removed", reader=READER))
            desk.expect_locks(("alice", "removed"))
            token.type("o", after="( ) off")

        desk.kill("pcscd")
        known_host = pairing.host_file().read_text()
        pair(STRANGER)  # now BlueZ knows it, but the running token has another host
        assert known_host != pairing.host_file().read_text()
        assert switch(desk, TOKEN, "Discoverable")
        assert is_served(STRANGER, security=3) is False
        token.expect("refused a link")
