"""The lock machine, with a clock, a daemon and a logind that the test controls."""

import json
from dataclasses import replace
from unittest import mock

from handlerd.machine import news
from handlerd.machine.effects import Unauthenticated
from handlerd.machine.lock import events
from handlerd.machine.lock.agent import LockMachine
from handlerd.machine.lock.facts import SECOND, Facts, Session
from handlerd.machine.lock.journal import Journal
from handlerd.state_file import _as_json, build


class Agent:
    """It carries out each effect at once. Every call takes a millisecond."""

    def __init__(self, **settings):
        self.now = 1000 * SECOND
        self.settings = events.Settings(**{"confirm_timeout": 5 * SECOND} | settings)
        self.sessions, self.owners, self.presumed, self.journal = {}, {}, {}, Journal()
        self.effects, self.locks = [], []  # a command counts as a lock of ""
        self.failing = set()  # sessions, or "logind"
        self.run(Facts(self.now))

    def run(self, facts):
        self.machine = LockMachine(facts, self.settings)
        self.post(news.Attached(":1.7", self.properties()))
        self.list()

    def stop(self):
        """Returns the facts, as the next run would read them."""
        saved, self.machine = json.dumps(self.machine.facts, default=_as_json), None
        with mock.patch("handlerd.state_file.now", return_value=self.now):
            return build(Facts, json.loads(saved))

    def post(self, event=None):
        self.now += 1000
        for effect in self.machine.handle(event, self.now, self.now) if self.machine else ():
            self.effects.append(effect)
            match effect:
                case events.Read(path):
                    self.read(path)
                case events.Act():
                    for session in effect.to_lock:
                        self.send(effect, session)

    def send(self, act, session):
        if self.failing & {session.id, "logind"}:
            self.post(events.Tried(session.path, act.time, "No."))
        elif session.id or act.action == "command":
            self.locks.append(session.id)
            self.post(events.Tried(session.path, act.time))
        else:
            self.list()

    def wait(self, seconds):
        end = self.now + int(seconds * SECOND)
        while self.machine and (due := self.machine.next_timer) is not None and due <= end:
            self.now = max(self.now, due)
            self.post()
        self.now = max(self.now, end)

    def of(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)]

    # logind.

    def read(self, name):
        if "logind" not in self.failing:
            self.post(events.Seen(self.sessions[name], self.now + 1))

    def list(self):
        for name in self.sessions:
            self.read(name)
        self.post(events.Listed(None if "logind" in self.failing else tuple(self.sessions)))

    def start(self, name, user="alice", graphical=True, active=True, **more):
        self.now += 1000
        self.sessions[name] = Session(name, name, user, graphical, active, "", self.now, **more)
        self.read(name)

    def change(self, name, **changes):
        self.sessions[name] = replace(self.sessions[name], **changes)
        self.read(name)

    def end(self, name):
        del self.sessions[name]
        self.post(events.Ended(name))

    # The daemon.

    def properties(self):
        return self.journal.properties() | {"Owners": self.owners, "Presumed": self.presumed}

    def publish(self):
        self.post(news.Changed(self.properties()))

    def complete(self, user="alice", by_card=False, service="locker"):
        self.now += 1000
        self.journal.note_completion(user, service, by_card, self.now)
        self.publish()

    def pin(self, user="alice"):
        self.now += 1000
        self.owners = self.owners | {user: {user: True}}
        self.journal.note_grant(user, self.now)
        self.publish()

    def lose(self, user="alice", reason="removed", presumed=False):
        """Each person has a reader with their name."""
        self.presumed = {user: [user]} if presumed else {}
        self.publish()
        self.journal.note_loss(Unauthenticated(user, user, reason, presumed), self.now)
        self.post(news.Transition("Unauthenticated", user, user, reason))
        self.owners, self.presumed = {r: of for r, of in self.owners.items() if r != user}, {}
        self.publish()
