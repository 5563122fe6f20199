"""Faults of cards, disks and clocks. Each ends locked or refused by name, and service goes on."""

import ctypes
import gzip
import os
import random
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest

from handlerd.cards import tlv
from handlerd.demo.stack import wait_for
from tests.support.cards import PIN, Card
from tests.support.desk import READER, lost

OK = b"\x90\x00"
_REMOUNT, _READ_ONLY, _DETACH = 32, 1, 2


def bomb():
    """As much as fits the 16 KiB that we take from a card. Gigabytes would need a longer answer."""
    return tlv.encode(0x53, tlv.encode(0x70, gzip.compress(bytes(15_000_000))) + b"\x71\x01\x01")


@pytest.mark.parametrize(
    "answer",
    [random.Random(3).randbytes(200) + OK, b"\x01", b"\x00\x61\x00", b"\x61\x01", bomb() + OK],
    ids=["garbage", "no-status", "endless", "endless-empty", "bomb"],
)
def test_card_that_answers_nonsense_is_refused_and_the_next_one_works(remote, answer):
    good, bad = remote.enrolled(), Card()
    bad.tamper = lambda apdu, real: real if apdu[1] == 0xA4 else answer
    remote.start_all().insert(bad)
    remote.peer.expect(("CardPresented", "", READER))
    assert (remote.peer.authenticate(PIN), bad.pins_sent) == ("CardError", 0)
    remote.pull()
    remote.peer.expect(lost("removed", ""))
    remote.log_in(good)


@pytest.mark.agent
def test_card_that_never_answers_is_refused_in_time_and_still_locks(remote):
    remote.shorten("daemon.insertion", CHECK_SECONDS=3)
    card, never = remote.start_all().log_in(remote.enrolled()), threading.Event()
    card.tamper = lambda _, answer: never.wait(120) and answer
    assert remote.peer.login().result(60) == "Timeout"
    remote.pull(wait=False)
    remote.expect_locks(("alice", "removed"))
    never.set()
    remote.peer.expect(lost("removed"))
    remote.log_in(card)


@contextmanager
def broken(directory, how):
    libc, path = ctypes.CDLL(None), bytes(directory)
    if how == "read-only":
        assert libc.mount(None, path, None, _REMOUNT | _READ_ONLY, None) == 0
    else:
        with suppress(OSError), (directory / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(4096))
    yield
    assert libc.mount(None, path, None, _REMOUNT, None) == 0
    (directory / "filler").unlink(missing_ok=True)


@pytest.fixture
def disk(remote):
    """The state and runtime directories are on it."""
    libc = ctypes.CDLL(None)
    (directory := remote.directory / "disk").mkdir()
    assert libc.mount(b"tmpfs", bytes(directory), b"tmpfs", 0, b"mode=755,size=256k") == 0
    for name in ("state", "run"):
        (directory / name).mkdir()
        (remote.directory / name).symlink_to(directory / name)
    yield directory
    assert libc.umount2(bytes(directory), _DETACH) == 0


@pytest.mark.agent
@pytest.mark.parametrize(("how", "words"), [("full", "No space"), ("read-only", "Read-only")])
def test_broken_disk_refuses_an_enrolment_and_stops_neither_login_nor_lock(
    remote, disk, how, words
):
    card = remote.enrolled()
    with broken(disk, how):
        remote.start_all().log_in(card)
        remote.present(Card(owner="bob"), 1, "")
        enrol = "enroll", "bob", "--reader", "01 00", "--pin-stdin"
        done = remote.run(*enrol, stdin=PIN)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr
        remote.expect_undisturbed()
        assert "cannot write the record" in remote.log("daemon")
    assert remote.run(*enrol, stdin=PIN).returncode == 0
    assert remote.peer.authenticate(PIN, "bob") is None
    wait_for((disk / "run/daemon.json").exists, "the record")


@pytest.mark.agent
def test_clock_that_jumps_locks_nobody_and_refuses_by_name(remote):
    (clock := remote.directory / "clock").write_text("+0")
    source, library = Path(__file__).parents[1] / "support/clock.c", remote.directory / "clock.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source], check=True)
    fake = {"CLOCK_OFFSET": str(clock), "LD_PRELOAD": str(library)}
    remote.start_all().kill("daemon")
    with mock.patch.dict(os.environ, fake):
        remote.start_daemon()
    wait_for(lambda: remote.events("agent", "following the daemon")[1:], "the agent")
    remote.log_in(remote.enrolled())
    for offset, result in (("+100000000", "Expired"), ("-100000000", "Expired"), ("+0", None)):
        clock.with_suffix(".new").write_text(offset)
        clock.with_suffix(".new").replace(clock)
        assert remote.peer.authenticate(PIN) == result
    # libpcsclite times its wait by this clock, so after a step back it would wait for an hour.
    clock.with_suffix(".new").write_text("-3600")
    clock.with_suffix(".new").replace(clock)
    wait_for(lambda: remote.events("daemon", "pcscd is late; asking it again"), "the deadline")
    wait_for(lambda: remote.events("daemon", "pcscd has answered"), "the answer")
    remote.expect_undisturbed()


DIE = """
import os, sys
from handlerd.cli.main import main

left = int(sys.argv.pop(1))

def dying(real):
    def step(*arguments, **named):
        global left
        result = real(*arguments, **named)
        if (left := left - 1) == 0:
            os.kill(os.getpid(), 9)
        return result
    return step

os.umask(0o077)
for name in ("mkdir", "chmod", "fchmod", "fsync", "replace", "rename", "symlink"):
    setattr(os, name, dying(getattr(os, name)))
sys.exit(main())
"""


def test_enrolment_killed_after_any_step_leaves_a_store_that_opens_whole(remote):
    remote.enrolled(user="bob")
    card = remote.start_all().present(Card(), user="")
    for step in range(1, 99):
        subprocess.run(["rm", "-rf", *(remote.directory / "state").glob("[sc]*")], check=True)
        subprocess.run(["rm", "-rf", remote.directory / "state/enrollments/alice"], check=True)
        argv = [sys.executable, "-c", DIE, str(step), "enroll", "alice", "--pin-stdin"]
        status = subprocess.run(argv, input=PIN, text=True, capture_output=True).returncode
        users = {user: remote.store.entries(user) for user in remote.store.users()}
        assert {user: damaged for user, (_, damaged) in users.items() if damaged} == {}
        assert (users.keys() <= {"alice", "bob"}, len(users["bob"][0])) == (True, 1)
        enrolled = bool(users.get("alice", [[]])[0])
        assert remote.peer.authenticate(PIN) == (None if enrolled else "NotEnrolled")
        for path in (remote.directory / "state").glob("*/[!.]*"):
            assert path.is_symlink() or path.stat().st_mode & 0o044 == 0o044, path
        if status == 0:
            break
        assert status == -signal.SIGKILL
    assert (step > 5, enrolled, card.tries_left) == (True, True, 3)
