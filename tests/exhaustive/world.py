"""Alice, her card, a desktop and logind, around the real LockMachine and the daemon's Journal.

The world knows the truth. The machine hears only what the daemon and logind would tell it.
"""

import copy
import io
import pickle
import re

from handlerd.machine import news
from handlerd.machine.effects import Unauthenticated
from handlerd.machine.lock import events
from handlerd.machine.lock.agent import LockMachine
from handlerd.machine.lock.facts import SECOND, Facts, Session
from handlerd.machine.lock.journal import Journal

_EPOCH = 1 << 41
_TIME = re.compile(rb"\x8a\x06(.{6})", re.DOTALL)  # how pickle writes a number of that size
_PATH, _READER = "/1", "reader"
_CONFIRM_TIMEOUT = 5 * SECOND


def freeze(world):
    """The world as bytes. Of its times only the order is kept, so there are finitely many."""
    world.now += 1
    pickler = pickle.Pickler(file := io.BytesIO(), protocol=3)
    pickler.fast = True  # equal values give equal bytes
    pickler.dump(world)
    parts = _TIME.split(file.getvalue())
    order = sorted(set(parts[1::2]), key=lambda time: time[::-1])
    ranks = {time: b"\x8a\x06" + (_EPOCH + n).to_bytes(6, "little") for n, time in enumerate(order)}
    parts[1::2] = [ranks[time] for time in parts[1::2]]
    return b"".join(parts)


class World:
    """It begins at the greeter, with the card in. `reports` is False for a released PAM module."""

    grace = 0

    def __init__(self, desktop, reports):
        self.now, self.reports = _EPOCH, reports
        self.desktop = desktop()
        self.desktop.screen, self.desktop.listening = "greeter", False
        self.card = "present"  # or "authenticated", or "" when it is out
        self.login = ""  # how far a login at the screen has come
        self.lock_signal = False  # on its way to the desktop
        self.started, self.hint = 0, False  # logind's session
        self.backlog = None  # while logind is stalled: the messages that wait for it
        self.journal, self.daemon = Journal(), ":1"
        self.watched = "in"  # the card that the daemon saw last: "in", "gone", or "" for none
        self.machine, self.saved = None, Facts(self.tick())
        self.must_lock = self.alarm = False
        self.needless = 0  # locks since the last loss
        self.sent_for_nothing = False  # the last Lock; not if the person came back after it
        self.start_agent()

    def tick(self):
        self.now += 1
        return self.now

    def steps(self):
        desktop, calm = self.desktop, self.machine and self.backlog is None
        at_prompt = desktop.screen in ("greeter", "locked") and not self.login
        possible = {
            "pull": self.card,
            "insert": not self.card,
            "prompt": self.daemon,  # that nobody answers, such as another account's su
            "pin": at_prompt and self.card and self.daemon,
            "password": at_prompt,
            "complete": self.login == "granted",
            "open": self.login.startswith("done"),
            "fingerprint": desktop.has_fingerprint and desktop.screen == "locked",
            "mouse": desktop.screen == "grace",
            "listen": desktop.screen != "greeter" and not desktop.listening,
            "take_lock": self.lock_signal,
            # A minute of idleness. By then systemd has restarted the agent, and logind answers.
            "idle": desktop.screen == "open" and desktop.listening and not desktop.is_deaf and calm,
            "stall": self.backlog is None and not desktop.is_command,
            "resume": self.backlog is not None,
            "fail": self.backlog,
            "timer": self.machine,
            "wait": self.machine,
            "stop_agent": self.machine,
            "start_agent": not self.machine,
            "stop_daemon": self.daemon,
            "start_daemon": not self.daemon,
        }
        return [step for step, can in possible.items() if can]

    # The person.

    def pull(self):
        self.card, self.watched = "", self.watched and "gone"
        self.report_removal()

    def note_truth_of_loss(self):
        self.must_lock, self.alarm, self.needless, self.sent_for_nothing = True, False, 0, False

    def insert(self):
        self.card = "present"
        if self.daemon:
            self.watched = "in"
            self.publish()

    def prompt(self):
        self.journal.note_prompt("alice", self.tick())
        self.publish()

    def pin(self):
        self.card, self.login, self.must_lock = "authenticated", "granted", False
        self.journal.losses.pop("alice", None)
        self.tell(news.Transition("Authenticated", "alice", _READER))
        self.journal.note_grant("alice", self.tick())
        self.publish()

    def complete(self):
        self.login = "done"
        self.report_login(by_card=True)

    def password(self):
        self.must_lock = False
        self.login = "done" if self.report_login(by_card=False) else "done unseen"

    def open(self):
        # Nothing tells such a password from one that was typed a moment later.
        self.must_lock &= self.login != "done unseen"
        self.login = ""
        if self.desktop.screen == "greeter":
            self.desktop.screen, self.started = "open", self.tick()
            self.to_logind("new", None)
        else:
            self.set_hint(self.desktop.show("open"))

    def fingerprint(self):
        self.must_lock, self.login = False, ""
        self.set_hint(self.desktop.show("open"))

    def mouse(self):
        self.set_hint(self.desktop.show("open"))

    # The desktop.

    def listen(self):
        self.desktop.listening = True

    def take_lock(self):
        self.lock_signal, before = False, self.desktop.screen
        hint = self.desktop.on_lock()
        self.needless += self.sent_for_nothing and before == "open" != self.desktop.screen
        self.set_hint(hint)

    def idle(self):
        self.wait()
        if self.lock_signal:
            self.take_lock()
        if self.desktop.screen == "open":
            self.set_hint(self.desktop.lock_by_itself())

    def set_hint(self, value):
        if value is not None:
            self.to_logind("hint", value)

    # logind, which takes its messages in order.

    def to_logind(self, kind, detail):
        if self.backlog is not None:
            # A call replaces one like it just before, or the backlog would be endless.
            recent = [old for old in self.backlog[-2:] if kind == "hint" or old[0] != kind]
            self.backlog[-2:] = [*recent, (kind, detail)]
            return
        match kind:
            case "new":
                self.read()
            case "hint" if detail != self.hint:
                self.hint = detail
                self.read()
            case "read" if self.started:
                name = self.desktop.name
                session = Session(
                    "1", _PATH, "alice", True, True, "", self.started, self.hint, name
                )
                self.tell(events.Seen(session, detail))
            case "list":
                self.read()
                self.to_logind("listed", None)
            case "listed":
                self.tell(events.Listed((_PATH,) if self.started else ()))
            case "lock":
                self.lock_signal |= self.desktop.listening
                if detail:
                    self.tell(events.Tried(_PATH, detail))

    def read(self):
        if self.machine:
            self.to_logind("read", self.tick())

    def stall(self):
        self.backlog = []

    def resume(self):
        """What the agent asks meanwhile is answered after the backlog."""
        while self.backlog:
            message, rest, self.backlog = self.backlog[0], self.backlog[1:], None
            later, real = [], self.to_logind
            self.to_logind = lambda *new, later=later: later.append(new)
            real(*message)
            del self.to_logind
            self.backlog = rest + later
        self.backlog = None

    def fail(self):
        """The agent's calls get errors. It asks for a session again some seconds later."""
        calls = [detail for kind, detail in self.backlog if kind == "lock" and detail]
        self.backlog = [message for message in self.backlog if message[0] != "lock"]
        for time in calls:
            self.tell(events.Tried(_PATH, time, "No."))

    # The daemon.

    def properties(self):
        owners = {_READER: {"alice": self.card == "authenticated"}} if self.card else {}
        self.journal.logins.clear()  # only other programs read it
        return self.journal.properties() | {"Owners": owners}

    def publish(self):
        self.tell(news.Changed(self.properties()))

    def report_removal(self):
        """pcscd's event counter also shows one that happened while the daemon was down."""
        if self.daemon and self.watched == "gone":
            self.watched = ""
            self.note_truth_of_loss()
            self.journal.note_loss(Unauthenticated("alice", _READER, "removed"), self.tick())
            self.tell(news.Transition("Unauthenticated", "alice", _READER, "removed"))
            self.publish()

    def report_login(self, by_card):
        if reported := self.reports and bool(self.daemon):
            self.journal.note_completion("alice", "locker", by_card, self.tick())
            self.publish()
        return reported

    def stop_daemon(self):
        self.daemon, self.card = "", self.card and "present"
        # If the agent never heard of this card, the next daemon goes on watching it.
        if (self.saved or self.machine.facts).owners:
            self.note_truth_of_loss()
        self.tell(news.Absent())

    def start_daemon(self):
        """Its unique name is one that the agent has not saved."""
        self.daemon = ":2" if (self.saved or self.machine.facts).daemon == ":1" else ":1"
        self.tell(news.Attached(self.daemon, self.properties() | {"Owners": {}}))
        self.report_removal()
        self.watched = self.card and "in"
        self.publish()

    # The agent, as handlerd/lock/ drives its machine.

    def stop_agent(self):
        self.saved, self.machine = self.saved or self.machine.facts, None
        if self.backlog:  # nobody will take the answers
            kept = (message for message in self.backlog if message[0] in ("hint", "lock", "new"))
            self.backlog = [(kind, detail if kind == "hint" else None) for kind, detail in kept]

    def start_agent(self):
        action = "command" if self.desktop.is_command else "lock"
        settings = events.Settings(action, _CONFIRM_TIMEOUT, grace=self.grace)
        self.machine = LockMachine(self.load(), settings)
        self.saved = None
        self.tell(news.Attached(self.daemon, self.properties()) if self.daemon else news.Absent())
        self.to_logind("list", None)

    def load(self):
        return self.saved

    def tell(self, event):
        if not (machine := self.machine):
            return
        facts = vars(machine.facts).items()  # what is in their dictionaries never changes in place
        before = self.saved or Facts(**{name: copy.copy(value) for name, value in facts})
        effects = machine.handle(event, self.tick())
        sends = any(isinstance(effect, events.Act) and effect.to_lock for effect in effects)
        self.sent_for_nothing = not self.must_lock if sends else self.sent_for_nothing
        self.saved = before if sends else None  # None: the record is up to date
        for effect in effects:
            self.perform(effect)

    def perform(self, effect):
        match effect:
            case events.Read():
                self.read()
            case events.Alarm():
                self.alarm = True
            case events.Act(action="command", to_lock=(stand_in,)):
                self.tell(events.Tried(stand_in.path, effect.time))
                if self.desktop.screen == "open" and self.desktop.listening:
                    self.take_lock()
                else:
                    self.tell(events.Tried(stand_in.path, effect.time, "It failed."))
            case events.Act():
                for session in effect.to_lock:
                    self.to_logind(*(("lock", effect.time) if session.id else ("list", None)))

    # Time.

    def timer(self):
        self.tell(None)
        if self.machine.next_timer:
            self.now = self.machine.next_timer
            self.tell(None)

    def wait(self):
        """Until after the time for the alarm."""
        self.tell(None)
        for seconds in (3, 3):
            self.now += seconds * SECOND
            self.tell(None)

    def __getstate__(self):
        if self.machine:
            self.machine.next_timer = None  # `timer` works it out again
        return vars(self)
