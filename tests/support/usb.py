"""A USB token that a real pcscd sees come and go, as it does a YubiKey.

pcscd finds USB readers through udev. Inside our namespaces it is shown a made-up sysfs entry and
sent the events for it, and the driver for that device is vpcd.
"""

import ctypes
import os
import plistlib
import socket
from pathlib import Path

from handlerd.demo import namespace
from handlerd.demo.stack import find_vpcd
from handlerd.virtual.chip import Chip
from handlerd.virtual.vpcd import Inserted

READER = "USB token 00 00"
_DEVICE = "/devices/usb1/1-1"
_NETLINK_UEVENT, _UDEV_GROUP, _BIND, _DETACH = 15, 2, 0x1000, 2
# pcscd names the device "usb:VENDOR/...", which vpcd reads as a host and a port to connect to.
_VENDOR = "1050"


class UsbPort:
    def __init__(self, directory):
        libc = self._libc = ctypes.CDLL(None)
        drivers = next(Path("/usr").glob("lib*/pcsc/drivers"))
        driver = find_vpcd().read_bytes()
        self._mounts = [drivers, Path("/sys"), Path("/etc/hosts")]
        namespace.cover(drivers)
        for path in ("serial/libifdvpcd.so", "token.bundle/Contents/Linux/token.so"):
            (drivers / path).parent.mkdir(parents=True)
            (drivers / path).write_bytes(driver)
        description = {
            "CFBundleExecutable": "token.so",
            "CFBundleName": "token",
            "ifdVendorID": [f"0x{_VENDOR}"],
            "ifdProductID": ["0x0407"],
            "ifdFriendlyName": ["USB token"],
        }
        (drivers / "token.bundle/Contents/Info.plist").write_bytes(plistlib.dumps(description))

        namespace.cover(Path("/sys"))
        for path, text in {
            "uevent": "DEVTYPE=usb_device\nDEVNAME=bus/usb/001/002\n",
            "idVendor": _VENDOR,
            "idProduct": "0407",
            "1-1:1.0/uevent": "DEVTYPE=usb_interface\n",
            "1-1:1.0/bInterfaceNumber": "00",
        }.items():
            Path(f"/sys{_DEVICE}/{path}").parent.mkdir(parents=True, exist_ok=True)
            Path(f"/sys{_DEVICE}/{path}").write_text(text)
        Path("/sys/bus/usb/devices").mkdir(parents=True)
        for path in (_DEVICE, f"{_DEVICE}/1-1:1.0"):
            Path(f"/sys{path}/subsystem").symlink_to("/sys/bus/usb")
        Path("/run/udev").mkdir(exist_ok=True)
        Path("/run/udev/control").touch()
        os.environ["SYSTEMD_DEVICE_VERIFY_SYSFS"] = "0"

        (hosts := directory / "hosts").write_text("127.0.0.1 localhost usb\n")
        assert libc.mount(bytes(hosts), b"/etc/hosts", None, _BIND, None) == 0
        self._slots = [socket.create_server(("127.0.0.1", int(_VENDOR) + n)) for n in (0, 1)]

    def close(self):
        for slot in self._slots:
            slot.close()
        for path in self._mounts:
            assert self._libc.umount2(bytes(path), _DETACH) == 0

    def plug_in(self, card):
        """vpcd insists on a card in its second slot too; that gets a mute one."""
        self._announce("add")
        for slot, content in zip(self._slots, (card, Chip(atr=bytes(64))), strict=True):
            slot.settimeout(30)
            Inserted(content, slot.accept()[0])

    def unplug(self):
        self._announce("remove")

    def _announce(self, action):
        path = f"{_DEVICE}/1-1:1.0"
        fields = [f"{action}@{path}", f"ACTION={action}", f"DEVPATH={path}", "SEQNUM=1"]
        fields += ["SUBSYSTEM=usb", "DEVTYPE=usb_interface", ""]
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_UEVENT) as events:
            events.sendto("\0".join(fields).encode(), (0, _UDEV_GROUP))
