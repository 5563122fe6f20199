"""The rules of the machine hold in any order of events, late and repeated results included.

The model knows only what the outside world knows: where the cards are, and which effects it saw.
"""

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from handlerd.errors import Failure, Refusal
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.events import Identity, Reason, Slot

USERS = ("alice", "bob")
readers = st.sampled_from(("left", "right"))
users = st.sampled_from(USERS)
owners = st.sampled_from((*USERS, ""))
recent = st.sampled_from((0, 0, 0, 1, 2, 5))
failures = st.sampled_from(Failure).map(lambda failure: Refusal(failure, "No."))
outcomes = st.one_of(
    st.just(events.Proved()),
    st.builds(events.Ready, st.sampled_from((None, 1, 3)), st.booleans()),
    st.builds(events.Refused, failures, st.booleans()),
)


def pick(items, back):
    return items[-1 - back % len(items)]


class Rules(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.core = Core({})
        self.slots = {}  # the truth, which the machine learns at the next observation
        self.cards = {}  # reader -> (counter, insertion) of the card that the machine was told of
        self.owners = {}  # reader -> whom its loss has to be reported for
        self.authenticated = {}  # reader -> user, going by the signals alone
        self.insertions = []
        self.jobs = []
        self.attempts = []
        self.open = set()
        self.pins = {}  # attempt -> PINs entered, less those that reached a card

    def send(self, event, must_lose=(), proof=None):
        """`must_lose` are the readers whose card this event puts in doubt; no other may be lost."""
        expected = {
            (user, name)
            for name in self.owners.keys() & must_lose
            for user in self.presumed(name) or [self.owners[name]]
        }
        produced = self.core.handle(event)
        losses = [(e.user, e.reader) for e in produced if isinstance(e, effects.Unauthenticated)]
        assert sorted(losses) == sorted(expected), "rules 3 and 5"
        for effect in produced:
            match effect:
                case effects.Unauthenticated(_, name, reason):
                    self.authenticated.pop(name, None)
                    if reason not in (Reason.REQUESTED, Reason.UNENROLLED, Reason.REVOKED):
                        self.owners.pop(name, None)
                        self.cards.pop(name, None)
                case effects.Identify(insertion, name, counter):
                    assert insertion not in self.insertions
                    self.insertions.append(insertion)
                    self.cards[name], self.owners[name] = (counter, insertion), ""
                case effects.Examine():
                    assert effect.attempt in self.open
                    typed = isinstance(effect, effects.Verify)
                    assert not typed or self.pins[effect.attempt] > 0, "one VERIFY a PIN"
                    self.jobs.append(effect)
                case effects.Authenticated(user, name):
                    assert proof, "rule 1"
                    assert (proof.user, self.owners[name]) == (user, user), "rule 1"
                    assert proof.attempt in self.open, "a cancelled attempt grants nothing"
                    assert self.cards[name][1] == proof.insertion, "rule 2"
                    self.authenticated[name] = user
                case effects.Finish(attempt, user, name, refusal):
                    self.open.remove(attempt)
                    assert refusal or (proof and self.authenticated[name] == user)
                case effects.Fault():
                    assert isinstance(event, events.Failed)

    def presumed(self, name):
        """test_ownership_rules checks who that is."""
        return self.core.readers[name].presumed_users

    def holding(self, insertion):
        return [name for name, (_, number) in self.cards.items() if number == insertion]

    @initialize(owner=users)
    def start_with_a_card(self, owner):
        self.slots = {"left": Slot(True, 1)}
        self.observe()
        self.identify(0, owner)

    @rule(name=readers, moves=st.integers(1, 2), seen=st.booleans())
    def move_card(self, name, moves, seen):
        slot = self.slots.get(name, Slot(moves == 1, 0xFFFF))
        self.slots[name] = Slot(slot.present ^ (moves == 1), (slot.counter + moves) & 0xFFFF)
        if seen:
            self.observe()

    @rule(name=readers)
    def unplug_reader(self, name):
        self.slots.pop(name, None)
        self.observe()

    @rule()
    def observe(self):
        gone = [
            name
            for name, (counter, insertion) in self.cards.items()
            if self.slots.get(name) != Slot(True, counter) or (insertion, counter) == (None, 0)
        ]
        self.send(events.Observed(dict(self.slots)), gone)
        assert set(self.cards) == {name for name, slot in self.slots.items() if slot.present}

    @rule(event=st.sampled_from([events.Blinded(Reason.PCSCD_LOST), events.Failed(Exception())]))
    def lose_everything(self, event):
        self.send(event, list(self.cards))

    @precondition(lambda self: all(insertion for _, insertion in self.cards.values()))
    @rule()
    def stall(self):
        self.send(events.Stalled(), [name for name, card in self.cards.items() if card[0] == 0])

    @rule()
    def restart(self):
        """Rule 6: each card is carried over, and no authentication."""
        self.core = Core(self.core.watched())
        self.cards = {name: (self.cards[name][0], None) for name in self.owners}
        self.authenticated, self.insertions, self.jobs, self.open = {}, [], [], set()

    @precondition(lambda self: self.insertions)
    @rule(back=recent, owner=owners)
    def identify(self, back, owner):
        insertion = pick(self.insertions, back)
        names = self.holding(insertion)
        disowned = [name for name in names if self.authenticated.get(name, owner) != owner]
        card = Identity("piv", owner, owner)  # it has everyone's key, so it is never swapped
        self.send(events.Identified(insertion, card, keys=frozenset(USERS)), disowned)
        self.owners.update(dict.fromkeys(names, owner))

    @precondition(lambda self: self.insertions)
    @rule(back=recent)
    def doubt(self, back):
        insertion = pick(self.insertions, back)
        self.send(events.Doubted(insertion), self.holding(insertion))

    @precondition(lambda self: self.insertions)
    @rule(back=recent)
    def revoke(self, back):
        insertion = pick(self.insertions, back)
        held = [name for name in self.holding(insertion) if name in self.authenticated]
        self.send(events.Revoked(insertion), held)
        assert all(login.insertion != insertion for login in self.core.logins.values())

    @rule(user=users)
    def deauthenticate(self, user):
        theirs = [name for name, owner in self.authenticated.items() if owner == user]
        self.send(events.Deauthenticate(user), theirs)

    @rule(user=users, pin=st.sampled_from((None, "pin")), wait=st.booleans(), either=st.booleans())
    def begin(self, user, pin, wait, either=False):
        attempt = len(self.attempts)
        self.attempts.append(attempt)
        self.open.add(attempt)
        self.pins[attempt] = int(pin is not None)
        self.send(events.Begin(attempt, user, pin, wait, or_password=either and not pin))

    @precondition(lambda self: self.attempts)
    @rule(
        back=recent,
        kind=st.sampled_from(
            (
                events.PinEntered,
                events.Confirmed,
                events.Cancelled,
                events.Waited,
                events.TouchWanted,
            )
        ),
    )
    def answer(self, back, kind):
        attempt = pick(self.attempts, back)
        self.pins[attempt] += kind is events.PinEntered
        self.send(kind(attempt, "pin") if kind is events.PinEntered else kind(attempt))
        assert kind is not events.Cancelled or attempt not in self.open

    @precondition(lambda self: self.jobs)
    @rule(back=recent, outcome=outcomes)
    def finish_job(self, back, outcome):
        job = pick(self.jobs, back)
        self.jobs.remove(job)
        if isinstance(outcome, events.Refused) and outcome.pin_sent:
            if outcome.refusal.failure is Failure.LAST_TRY or isinstance(job, effects.Check):
                outcome = events.Refused(outcome.refusal, False)
            elif self.holding(job.insertion):
                self.pins[job.attempt] -= 1
        proof = job if outcome == events.Proved() and not isinstance(job, effects.Check) else None
        self.send(events.Examined(job.attempt, job.insertion, outcome), proof=proof)

    @rule(user=users)
    def log_in(self, user):
        """A shortcut, so that the other rules often meet an authenticated card."""
        self.begin(user, "pin", False)
        if self.jobs:
            self.finish_job(0, events.Proved())

    @invariant()
    def state_is_what_the_signals_said(self):
        for user in USERS:
            assert self.core.is_authenticated(user) == (user in self.authenticated.values())
        assert set(self.core.logins) == self.open


TestRules = seed(7206)(Rules).TestCase
TestRules.settings = settings(
    max_examples=400,
    stateful_step_count=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
