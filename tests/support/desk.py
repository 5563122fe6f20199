"""The demo's stack, with what tests add to it."""

import importlib
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

from smartcard import scard

from handlerd.demo.stack import READERS, Stack, wait_for
from handlerd.errors import Refusal
from handlerd.trust.accounts.store import Store
from tests.support import ACCOUNTS
from tests.support.cards import CA, PIN, Card
from tests.support.peer import NAME, PATH, Peer

READER, SECOND_READER = READERS
PRESENTED = ("CardPresented", "alice", READER)
AUTHENTICATED = ("Authenticated", "alice", READER)
_MAY_BEGIN = (scard.SCARD_S_SUCCESS, scard.SCARD_W_RESET_CARD)


def presented(card, reader=READER, user="alice", again=False):
    """An Enroller card is anonymous until its PIN has been given. When one like it comes `again`,
    it is presumed to have the same owner."""
    return ("CardPresented", user if card.kind == "piv" or again else "", reader)


def lost(reason, user="alice", reader=READER):
    return ("Unauthenticated", user, reader, reason)


class Desk(Stack):
    with_agent = True

    def __init__(self, directory):
        super().__init__(directory, CA.pem)
        self.store = Store(directory / "state")
        self.peers, self._patches = [], []
        self._locks_expected = 0
        self.configure("[cards.enroller]\nprobe_interval = 0.2\n")

    def configure(self, text):
        (self.directory / "conf.d").mkdir(exist_ok=True)
        (self.directory / "conf.d/test.toml").write_text(text)

    def new_peer(self):
        self.peers.append(Peer())
        return self.peers[-1]

    def start_all(self):
        self.start_bus()
        self.start_pcscd()
        self.peer = self.new_peer()
        self.start_daemon()
        if self.with_agent:
            self.start_agent()
        return self

    def shorten(self, module, **timeouts):
        """Set these constants of a module, in every daemon that is started from now on."""
        self._patches += [f"import handlerd.{module} as m; vars(m).update({timeouts})"]
        assert timeouts.keys() <= vars(importlib.import_module(f"handlerd.{module}")).keys()

    def start_daemon(self, patch=""):
        """`patch` is Python code that the daemon's process runs first."""
        if not (lines := [*self._patches, *[patch] * bool(patch)]):
            return super().start_daemon()
        code = "\n".join([*lines, "from handlerd.cli.main import main", "raise SystemExit(main())"])
        argv = [sys.executable, "-P", "-c", code, "run"]
        return self.start("daemon", argv, lambda: '"serving"' in self.log("daemon"))

    def locks(self):
        assert self.with_agent, "mark this test with pytest.mark.agent"
        return super().locks()

    def stall(self, name):
        """A signal takes time to arrive, so wait until every thread has stopped."""
        process = self.processes[name]
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    @contextmanager
    def stalled(self, name):
        self.stall(name)
        try:
            yield
        finally:
            self.processes[name].send_signal(signal.SIGCONT)

    def enrolled(self, kind="piv", user="alice", **options):
        """A card that is in the store, put there directly."""
        card = Card(kind, options.pop("owner", user), **options)
        self.store.add(user, kind, card.certificate, pinned=False)
        return card

    def present(self, card, slot=0, user="alice", again=False):
        self.insert(card, slot)
        self.peer.expect(presented(card, self.readers[slot], user, again))
        return card

    def log_in(self, card, slot=0, user="alice", again=False):
        self.present(card, slot, user, again)
        assert self.peer.authenticate(PIN, user) is None
        self.peer.expect(("Authenticated", user, self.readers[slot]))
        self.wait_for_logout(slot)
        return card

    def wait_for_logout(self, slot=0):
        """The daemon answers a login first, and ends its transaction after the card's logout."""
        with other_program(reader=self.readers[slot]) as handle:
            assert scard.SCardBeginTransaction(handle) in _MAY_BEGIN
            scard.SCardEndTransaction(handle, scard.SCARD_LEAVE_CARD)

    def expect_locks(self, *locks):
        """Wait for these locks, and demand that there have been no others since the last call."""
        start = self._locks_expected
        try:
            wait_for(lambda: len(self.locks()) >= start + len(locks), "locks")
        except Refusal:
            assert self.locks()[start:] == list(locks)
        assert sorted(self.locks()[start:]) == sorted(locks)
        self._locks_expected += len(locks)

    def forget_locks(self):
        self._locks.write_text("")

    def expect_undisturbed(self):
        """Alice is still authenticated: the next signal and lock are those of this removal."""
        assert self.peer.is_authenticated() is True
        self.pull()
        self.peer.expect(lost("removed"))
        self.expect_locks(("alice", "removed"))

    def events(self, process, event):
        lines = self.log(process).split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if entry["event"] == event]

    def call_as(self, user, member, *strings, more=()):
        """The output of dbus-send, run with that user's id."""
        argv = [
            "dbus-send",
            "--system",
            "--print-reply",
            f"--dest={NAME}",
            PATH,
            f"{NAME}.{member}",
        ]
        done = subprocess.run(
            argv + [f"string:{text}" for text in strings] + [*more],
            user=ACCOUNTS[user],
            capture_output=True,
            text=True,
        )
        return done.stdout + done.stderr


@contextmanager
def other_program(share=scard.SCARD_SHARE_SHARED, leave=scard.SCARD_LEAVE_CARD, reader=READER):
    """A connection to the card. Yields its handle, or None if it was refused.

    With None for `leave`, the card may be gone by the end.
    """
    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_SYSTEM)
    code, handle, _ = scard.SCardConnect(context, reader, share, scard.SCARD_PROTOCOL_ANY)
    assert code in (scard.SCARD_S_SUCCESS, scard.SCARD_E_SHARING_VIOLATION)
    try:
        yield None if code else handle
        if not code and leave is not None:
            assert scard.SCardDisconnect(handle, leave) == scard.SCARD_S_SUCCESS
    finally:
        scard.SCardReleaseContext(context)
