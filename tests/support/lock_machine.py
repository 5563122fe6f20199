"""The lock machine, with a clock and an agent that the test controls."""

from dataclasses import replace

from handlerd.machine.lock import events
from handlerd.machine.lock.events import SECOND, Lock, Origin, Session, Settings
from handlerd.machine.lock.router import LockRouter


class Agent:
    """It carries out each effect at once. Every call takes a millisecond."""

    def __init__(self, **settings):
        self.machine = LockRouter(Settings(**{"confirm_timeout": 5 * SECOND} | settings))
        self.now = 1000 * SECOND
        self.sessions, self.logins, self.at_level = {}, {}, set()
        self.effects, self.locks = [], []
        self.failing = set()  # sessions, or "logind", or "command"
        self.post(events.Sessions(()), events.Logins({}))

    def post(self, *news):
        self.now += 1000
        for effect in self.machine.handle(self.now, *news):
            self.effects.append(effect)
            self.perform(effect)

    def perform(self, effect):
        match effect:
            case events.FindSessions(debt) if "logind" in self.failing:
                self.post(events.Acted(debt, ok=False))
            case events.FindSessions():
                self.publish()
            case events.Act(debt, _, "command"):
                self.post(events.Acted(debt, ok="command" not in self.failing))
            case events.Act(debt, to_lock=sessions):
                sent = self.send(sessions)
                self.post(events.Acted(debt, len(sent) == len(sessions), sent))
            case events.Repeat(sessions=sessions):
                self.send(sessions)

    def send(self, sessions):
        sent = tuple(s.id for s in sessions if not self.failing & {s.id, "logind"})
        self.locks += sent
        return sent

    def wait(self, seconds):
        end = self.now + int(seconds * SECOND)
        while (due := self.machine.next_timer()) is not None and due <= end:
            self.now = max(self.now, due)
            self.post()
        self.now = max(self.now, end)

    def publish(self):
        known = "logind" not in self.failing
        self.post(events.Sessions(tuple(self.sessions.values()) if known else None))

    def start(self, name, user="alice", graphical=True, active=True, **more):
        self.now += 1000
        self.sessions[name] = Session(name, "", user, graphical, active, "seat0", self.now, **more)
        self.publish()

    def change(self, name, **changes):
        self.sessions[name] = replace(self.sessions[name], **changes)
        self.publish()

    def end(self, name):
        del self.sessions[name]
        self.publish()

    def password(self, user="alice", granted=False):
        self.now += 1000
        self.logins = self.logins | {user: (self.now, granted)}
        self.post(events.Logins(self.logins))

    def pin(self, user="alice"):
        self.at_level.add(user)
        self.post(events.AtLevel(frozenset(self.at_level)), events.PinGiven(user))
        self.password(user, granted=True)

    def lose(self, user="alice", reason="removed", origin=Origin.SEEN, time=None):
        self.at_level.discard(user)
        lost = events.Lost(Lock(user, "reader", reason), time or self.now, origin, self.now)
        self.post(events.AtLevel(frozenset(self.at_level)), lost)

    def state(self, user="alice"):
        return self.machine.debts[user].state if user in self.machine.debts else None

    def of(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)]
