import os
from pathlib import Path

import pytest

from tests.conftest import SUITE
from tests.desktops import gnome, sddm, x11
from tests.desktops.alice import Alice, self_signed_card
from tests.desktops.desktop import SCREENSHOTS
from tests.support.cards import PIN
from tests.system.host import PASSWORD, Slot, output, run

if SUITE != "system" or "DESKTOP" not in os.environ:
    pytest.exit("Run these with scripts/test-desktops.")

DESKTOPS = {
    "gnome": gnome.Gnome,
    "gdm": gnome.Greeter,
    "kde": x11.Kde,
    "sddm": sddm.Greeter,
    "plasma": sddm.Plasma,
    "xfce": x11.Xfce,
    "cinnamon": x11.Cinnamon,
    "i3lock": x11.I3lock,
    "xsecurelock": x11.Xsecurelock,
}
FILES = {
    "/etc/reader.conf.d/vpcd": 'FRIENDLYNAME "Virtual PCD"\nDEVICENAME /dev/null:35963\n'
    "LIBPATH /usr/lib/pcsc/drivers/serial/libifdvpcd.so\n",
    "/etc/pam.d/testdm": "auth required pam_permit.so\naccount required pam_permit.so\n"
    "session required pam_systemd.so\n",
    # It logs the start of each conversation, and has no part in the result.
    "/usr/share/pam-configs/log-start": "Name: Log the start\nDefault: yes\nPriority: 9999\n"
    "Auth-Type: Primary\nAuth:\n\t[default=ignore]\tpam_warn.so\n",
    # gdm needs a seat that can show graphics, and logind believes udev's database.
    "/run/udev/tags/master-of-seat/c1:5": "",
    "/run/udev/data/c1:5": "I:1\nE:ID_SEAT=seat0\nG:seat\nQ:seat\nG:master-of-seat\n"
    "Q:master-of-seat\nV:1\n",
}


def pytest_configure(config):
    config.addinivalue_line("markers", "on(*desktops): the test is for these desktops only")


def pytest_collection_modifyitems(items):
    def applies(item):
        return all(os.environ["DESKTOP"] in marker.args for marker in item.iter_markers("on"))

    items[:] = filter(applies, items)


@pytest.fixture(scope="session")
def installed():
    """The three commands of the install guide, and then a login."""
    Path("/usr/sbin/policy-rc.d").unlink()
    for name, content in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)
    assert output("findmnt", "--noheadings", "--output=FSTYPE", "/sys") == "tmpfs"
    run("mount", "-o", "remount,rw", "/sys")  # the container's own; logind needs it for seats
    run("systemctl", "restart", "systemd-logind", "pcscd.socket")
    run("useradd", "--create-home", "--shell", "/bin/bash", "alice")
    run("chpasswd", stdin=f"alice:{PASSWORD}\n")
    os.environ["DEBIAN_FRONTEND"] = "noninteractive"
    run("dpkg", "--install", os.environ["PACKAGE"])
    card = (slot := Slot()).insert(self_signed_card())
    run("handlerd", "enroll", "alice", "--trust-self-signed", "--pin-stdin", stdin=PIN)
    run("pam-auth-update", "--enable", "handlerd")
    return Alice(card, slot, DESKTOPS[os.environ["DESKTOP"]]())


@pytest.fixture
def alice(installed, request):
    """Her screen is locked, and her card is out."""
    installed.card.applet.pin.failures = 0
    installed.leave()
    failed = request.session.testsfailed
    yield installed
    if request.session.testsfailed > failed:
        name = f"failed-{request.node.name}"
        log = SCREENSHOTS / f"{os.environ['DESKTOP']}-{name}.log"
        log.write_text(output("journalctl", "--no-hostname", "--output=short-precise"))
        installed.desktop.screenshot(name)


@pytest.fixture
def desktop(alice):
    return alice.desktop


@pytest.fixture
def card_only(installed):
    """Name it before `alice`, because a locker may read the PAM stack when it locks."""
    run("groupadd", "--force", "handlerd-card-only")
    run("gpasswd", "--add", "alice", "handlerd-card-only")
    run("pam-auth-update", "--enable", "handlerd-card-only")
    yield
    run("pam-auth-update", "--disable", "handlerd-card-only")
