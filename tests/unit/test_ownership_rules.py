"""Rule 8 holds in any order of events.

The model moves real cards about. It never lies to the machine, but any reading may fail, and the
machine may be restarted or blinded at any moment.
"""

from dataclasses import dataclass, field, replace

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.events import Identity, Reason, Slot

SLOT, TOKEN = "Reader 00 00", "Reader 01 00"  # the token's counter is always zero
CARDS = {
    Identity("piv", "a", "alice", ("alice-admin",)): b"key",
    Identity("piv", "s", "alice"): b"key",
    Identity("piv", "b", "bob"): b"key",
    Identity("piv", "c", "bob"): b"badge",
    Identity("piv", "x"): b"key",
    Identity(): b"sim",
}
readers = st.sampled_from((SLOT, TOKEN))


@dataclass
class Inserted:
    card: Identity
    owed: set = field(default_factory=set)  # must be locked when it leaves
    guessed: bool = False  # `owed` comes from the ATR alone
    read: bool = False  # since the machine last lost sight of it
    resets: int = 0


class Ownership(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.core, self.counter, self.attempts = Core({}), 0, 0
        self.inserted = {}
        self.owners = {}  # by ATR

    def observe(self):
        slots = {SLOT: Slot(False, self.counter)}
        for name, entry in self.inserted.items():
            slots[name] = Slot(True, self.counter if name == SLOT else 0, CARDS[entry.card])
        return self.send(events.Observed(slots))

    def send(self, event):
        produced = self.core.handle(event)
        for effect in produced:
            if isinstance(effect, effects.Identify):
                self.inserted[effect.reader].read = False
                self.inserted[effect.reader].resets = 0
            assert not isinstance(effect, effects.Fault) or isinstance(event, events.Failed)
        return produced

    def tell(self, name, kind, *details):
        fact = kind(self.core.readers[name].insertion, *details)
        if hasattr(fact, "keys"):
            fact = replace(fact, keys=frozenset({fact.identity.fingerprint}) - {""})
        return self.send(fact)

    @rule(name=readers, card=st.sampled_from([*CARDS]))
    def insert(self, name, card):
        if name not in self.inserted and all(e.card != card for e in self.inserted.values()):
            self.counter += name == SLOT
            self.inserted[name] = Inserted(card, set(self.owners.get(CARDS[card], ())), True)
            self.observe()

    @rule(name=readers)
    def pull(self, name):
        if entry := self.inserted.pop(name, None):
            self.counter += name == SLOT
            if entry.guessed:
                entry.owed -= {u for e in self.inserted.values() if e.read for u in e.card.users}
            losses = [e for e in self.observe() if isinstance(e, effects.Unauthenticated)]
            locked = {loss.user for loss in losses} - {""}
            assert locked == set(entry.card.users) if entry.read else locked >= entry.owed

    @rule(name=readers)
    def read(self, name):
        if entry := self.inserted.get(name):
            entry.owed, entry.guessed, entry.read = set(entry.card.users), False, True
            if entry.owed:
                self.owners.setdefault(CARDS[entry.card], set()).update(entry.card.users)
            self.tell(name, events.Identified, entry.card)

    @rule(name=readers, transmit_error=st.booleans())
    def fail_to_read(self, name, transmit_error):
        if entry := self.inserted.get(name):
            produced = self.tell(name, events.Unreadable, "No.", transmit_error, entry.resets > 0)
            retries = [e for e in produced if isinstance(e, effects.Retry)]
            entry.resets += any(retry.step is effects.Step.RESET for retry in retries)
            assert entry.resets <= 1
            assert retries or self.core.readers[name].ownership.state in ("known", "nobodys")

    @rule(name=readers, got_to_the_rule=st.booleans())
    def fail_to_look_up(self, name, got_to_the_rule):
        if (entry := self.inserted.get(name)) and entry.card.fingerprint:
            named = entry.card.users if got_to_the_rule and entry.card.user else None
            remembered = self.core.history.recall(entry.card.fingerprint).user
            if not entry.read and (named or remembered):
                entry.owed, entry.guessed = set(entry.card.users), False
            produced = self.tell(name, events.LookupFailed, entry.card.owned_by(()), "No.", named)
            assert any(isinstance(effect, effects.Retry) for effect in produced)

    @rule(name=readers)
    def doubt(self, name):
        if name in self.inserted:
            self.tell(name, events.Doubted)

    @rule(
        event=st.sampled_from(
            [*map(events.Blinded, (Reason.SLEEP, Reason.BUS_LOST)), events.Failed(Exception())]
        )
    )
    def lose_sight(self, event):
        self.send(event)
        self.observe()

    @rule()
    def stall(self):
        self.send(events.Stalled())

    @rule()
    def restart_pcscd(self):
        self.send(events.Blinded(Reason.PCSCD_LOST))
        self.counter = 0
        self.observe()

    @rule()
    def restart(self):
        self.core = Core(self.core.watched(), self.core.history.cards)
        self.observe()

    @rule()
    def reboot(self):
        self.core, self.counter, self.inserted = Core({}, self.core.history.cards), 0, {}
        self.observe()

    @rule(user=st.sampled_from(("alice", "alice-admin", "bob")))
    def log_in(self, user):
        """Every card that is asked claims to have given a proof."""
        self.attempts += 1
        for job in self.send(events.Begin(self.attempts, user, "pin")):
            if isinstance(job, effects.Examine):
                self.send(events.Examined(job.attempt, job.insertion, events.Proved()))
        self.send(events.Cancelled(self.attempts))

    @invariant()
    def no_presumption_authenticates(self):
        for name, reader in self.core.readers.items():
            for user in reader.proved:
                assert self.inserted[name].read
                assert user in self.inserted[name].card.users


TestOwnership = seed(8)(Ownership).TestCase
TestOwnership.settings = settings(
    max_examples=400,
    stateful_step_count=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
