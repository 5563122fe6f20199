"""Cards that only their vendor's module knows: libcacard's CAC, through OpenSC."""

import json
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from handlerd.config import Config
from handlerd.daemon.reading import read
from handlerd.demo.stack import wait_for
from handlerd.errors import Refusal
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.trust import certificates
from handlerd.trust.certificates import fingerprint, to_der
from handlerd.virtual.chip import Chip
from tests.e2e.test_kinds import enrol, owners, pull_and_expect_lock, whole_life
from tests.support.cac import OPENSC, Cac
from tests.support.cards import PIN
from tests.support.desk import other_program
from tests.support.faults import fail_once
from tests.support.pki import RULE, upn
from tests.support.remote import DIRECT

# OpenSC's module, except for what the file "fault" says that it should do on being loaded.
FAULTY = """#include <dlfcn.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>
unsigned long C_GetFunctionList(void *list) {
    puts("a module that talks");
    if (!access("%(where)s/crash", F_OK)) raise(SIGSEGV);
    if (!access("%(where)s/hang", F_OK)) pause();
    return ((unsigned long (*)(void *))dlsym(dlopen("%(real)s", RTLD_NOW), __func__))(list);
}
"""


def with_modules(desk, *modules, more=""):
    desk.configure(f"[cards.pkcs11]\nmodules = {[str(module) for module in modules]}\n{more}")
    return desk


def faulty_module(desk):
    module = desk.directory / "faulty.so"
    source = FAULTY % {"where": desk.directory, "real": OPENSC}
    argv = ["gcc", "-shared", "-fPIC", "-o", module, "-xc", "-"]
    subprocess.run(argv, input=source.encode(), check=True)
    return module


def children(desk):
    argv = ["pgrep", "--parent", str(desk.processes["daemon"].pid)]
    return subprocess.run(argv, capture_output=True).stdout.split()


@pytest.fixture
def cac(remote):
    with Cac(remote.directory / "cac", upn("alice@example.com")) as card:
        yield card
        remote.pull(wait=False)


@pytest.mark.agent
def test_whole_life(remote, cac):
    whole_life(with_modules(remote, OPENSC).start_all(), cac)
    remote.insert(cac)
    owners(remote)
    with other_program(reader=remote.readers[0]):
        assert remote.peer.authenticate(PIN) is None
        last_pin = max(n for n, apdu in enumerate(cac.commands) if apdu[1] == 0x20 and apdu[5:])
        # OpenSC alone would leave the PIN verified.
        wait_for(lambda: b"reset" in cac.commands[last_pin:], "the reset")
    wait_for(lambda: children(remote) == [], "the module's process to end")
    # A copy has the certificates, and makes signatures that do not fit them.
    cac.tamper = lambda apdu, real: (
        bytes(len(real) - 2) + real[-2:]
        if len(real) == 258 and any(a[1] == 0x42 for a in cac.commands[-3:])
        else real
    )
    assert remote.peer.authenticate(PIN) == "BadSignature"


@pytest.mark.agent
def test_rule_takes_the_certificate_for_logins_and_only_from_its_own_reader(remote, cac):
    with_modules(remote, OPENSC, more=RULE).start_all().insert(cac, 1)
    remote.insert(Chip())
    assert owners(remote) == []
    assert remote.peer.authenticate(PIN) is None
    assert remote.peer.get("Owners")[remote.readers[1]] == {"alice": True}
    remote.pull(1)
    remote.expect_locks(("alice", "removed"))


def test_renewed_certificate_is_read_from_the_card(remote, cac, monkeypatch):
    """OpenSC 0.26 would cache it under the card's serial number, which a renewal keeps."""
    cache = remote.directory / "cache"
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    enrol(with_modules(remote, OPENSC).start_all(), cac)
    wait_for(lambda: owners(remote) == ["alice"], "the enrolment to count")
    for _ in range(8):  # OpenSC answers from its cache only after this many readings of a CAC
        assert remote.peer.authenticate(PIN) is None
    remote.pull()
    with Cac(remote.directory / "renewed", upn("alice@example.com")) as renewed:
        enrolled = json.loads(enrol(remote, renewed).stdout)["card"]
        remote.pull()
    assert enrolled in [fingerprint(to_der(each)) for each in renewed.certificates]
    assert not cache.exists()


def test_pinpad_flag(remote, cac):
    remote.token.equip(DIRECT)
    with_modules(remote, OPENSC, more=RULE).start_all().insert(cac)
    owners(remote)
    attempt = remote.peer.login()
    wait_for(lambda: ("Prompt", "use-pinpad", -1) in remote.peer.signals, "the prompt")
    remote.token.type(PIN)
    assert (attempt.result(60), cac.pins_sent) == (None, 1)


def test_last_try_flag(remote, cac):
    with_modules(remote, OPENSC, more=RULE).start_all().insert(cac)
    owners(remote)
    cac.tamper = lambda apdu, real: b"\x63\xc1" if apdu[1] == 0x20 and not apdu[5:] else real
    assert (remote.peer.authenticate(PIN), cac.pins_sent) == ("LastTry", 0)


@pytest.mark.parametrize(
    ("fault", "words"), [("crash", "has crashed"), ("hang", "does not answer")]
)
@pytest.mark.agent
def test_faulty_module_costs_one_attempt_and_never_the_watch(remote, cac, fault, words):
    remote.shorten("daemon.insertion", _KEEP_SECONDS=0)
    remote.shorten("cards.pkcs11_process", SECONDS=8)
    with_modules(remote, faulty_module(remote), more=RULE).start_all()
    remote.insert(cac)
    assert owners(remote) == ["alice"]
    wait_for(lambda: not children(remote), "the module to end")
    (remote.directory / fault).touch()
    assert (remote.peer.authenticate(PIN), children(remote)) == ("CardError", [])
    assert remote.peer.error_text == f"The PKCS#11 module faulty.so {words}."
    (remote.directory / fault).unlink()
    assert remote.peer.authenticate(PIN) is None
    (remote.directory / fault).touch()
    remote.peer.start("Authenticate", "ss", "alice", PIN)
    pull_and_expect_lock(remote)
    (remote.directory / fault).unlink()
    wait_for(lambda: not children(remote), "the module to end")


@pytest.mark.parametrize("fault", ["transmit error", "6985"])
def test_one_failure_at_any_command_never_makes_the_card_nobodys(remote, cac, fault):
    config = Config(state_dir=remote.directory / "state", pkcs11_modules=(Path(OPENSC),))
    remote.token.server.switch_on()
    remote.start_pcscd()
    remote.insert(cac)

    @contextmanager
    def link():
        with Connection(*choose_card(None)) as connection, connection.transaction():
            yield connection

    key = read(link, config, spare_others=True)[1].key
    remote.store.add("alice", "pkcs11", certificates.parse(key.der), pinned=True)
    cac.commands.clear()
    assert read(link, config, spare_others=True)[1].found.users == ["alice"]
    for number in range(len(cac.commands)):
        fail_once(cac, number, fault)
        with suppress(Refusal):  # which leads to another try
            answer = read(link, config, spare_others=True)[1]
            assert answer, number
            assert answer.found.users == ["alice"], number
