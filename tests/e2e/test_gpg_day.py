"""A day of logins, signed commits and ssh, with real gpg and a running `handlerd session`."""

import subprocess

import pytest

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.virtual.pkcs15 import MyEid
from tests.e2e.test_kinds import PINNED, enrol
from tests.e2e.test_models import WITH_OPENPGP
from tests.e2e.test_pkcs11 import children, with_modules
from tests.support.cac import OPENSC
from tests.support.cards import PIN, WRONG_PIN, pkcs15_card, pkcs15_key, shipping
from tests.support.desktop import Desktop
from tests.support.gpg import SHARED, Workday
from tests.support.pam import Pam, with_password

PASSWORD = "hunter22 and more"
VENDOR = """#include <dlfcn.h>
#include <stdlib.h>
unsigned long C_GetFunctionList(void *list) {
    unsetenv("OPENSC_CONF");
    return ((unsigned long (*)(void *))dlsym(dlopen("%(real)s", RTLD_NOW), __func__))(list);
}
"""


@pytest.fixture
def workday(remote, monkeypatch):
    (home := remote.directory / "alice").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("GNUPGHOME", f"{home}/.gnupg")

    def run(*argv):
        done = subprocess.run(argv, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    day = Workday(home, run)
    (home / ".gnupg/scdaemon.conf").write_text(SHARED)
    yield day
    run("gpgconf", "--kill", "all")


def log_in(desk, text):
    """Returns once the session helper has done what the login asked of it."""
    code = Pam()(stack=with_password(desk, PASSWORD)).answer("PIN", text).code
    desk.wait_for_logout()
    desk.peer.get("Readers")  # so every signal has arrived
    told = len(desk.peer.interruptions)
    wait_for(lambda: desk.log("session").count("gpg is ready again") == told, "the helper")
    return code


@pytest.mark.parametrize(
    ("model", "applet"),
    [(m, a) for m in WITH_OPENPGP for a in ("piv", "openpgp") if (m, a) != ("Gnuk", "piv")],
)
def test_nothing_fails_and_only_the_token_makes_gpg_ask(remote, workday, model, applet):
    desk, card = remote, shipping(model, certificate=applet == "piv", openpgp=True)
    desk.configure("")
    enrol(desk.start_all(), card, *[PINNED] * (applet == "openpgp"))
    Desktop(desk).start()
    workday.start()
    workday.work()
    assert workday.work() == 0
    assert (log_in(desk, PASSWORD), workday.work()) == ("SUCCESS", 0)
    # The token forgets both of gpg's PINs when PIV is selected, and after a wrong PIN.
    for text, code in ((PIN, "SUCCESS"), (WRONG_PIN, "AUTH_ERR"), (PIN, "SUCCESS")):
        forgotten = applet == "piv" or text == WRONG_PIN
        assert log_in(desk, text) == code
        assert workday.work() in ((1, 2) if forgotten else (0,))


@pytest.mark.parametrize("module", ["OpenSC", "another vendor's"])
def test_identity_card_in_another_reader(remote, workday, module):
    """Without its settings, OpenSC stands for a module that probes every reader."""
    if module != "OpenSC":
        source = VENDOR % {"real": OPENSC}
        argv = ["gcc", "-shared", "-fPIC", "-o", remote.directory / "vendor.so", "-xc", "-"]
        subprocess.run(argv, input=source.encode(), check=True)
    desk = with_modules(remote, OPENSC if module == "OpenSC" else remote.directory / "vendor.so")
    enrol(desk.start_all(), token := shipping("YubiKey 5.4", openpgp=True))
    Desktop(desk).start()
    workday.start()
    workday.work()
    token.commands.clear()
    desk.insert(pkcs15_card(MyEid, pkcs15_key(kind=Key.P_256, name="citizen")), 1)
    desk.settle()
    wait_for(lambda: not children(desk), "the module to end")
    if module == "OpenSC":
        assert token.commands == []
        assert workday.work() == 0
    else:
        wait_for(lambda: "gpg is ready again" in desk.log("session"), "the helper")
        assert workday.work() in (1, 2)
