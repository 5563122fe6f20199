"""Raising and dropping levels, and the order in which a login runs their mechanisms."""

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from handlerd.errors import Failure
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.events import Reason
from handlerd.mechanism import CARD, Mechanism

TOKEN, BADGE = Mechanism("token", reader="TOKEN"), Mechanism("badge", reader="slot")
SENSOR, PIV = Mechanism("sensor", account="sensor"), Mechanism("piv", profile="piv")
LADDER = ((TOKEN,), (CARD,), (SENSOR,))


class Rig:
    """Alice's PIV cards in the readers "token" and "slot", and what the machine says of them."""

    def __init__(self, ladder=LADDER):
        self.core, self.slots, self.said, self.count = Core({}), {}, [], 0
        self.send(events.Configured(ladder))
        self.send(events.Observed({}))

    def send(self, event):
        produced = self.core.handle(event)
        assert isinstance(event, events.Failed) or effects.Fault not in map(type, produced)
        self.said += produced
        for effect in produced:
            if isinstance(effect, effects.Identify):
                identity = events.Identity("piv", effect.reader, "alice")
                self.send(events.Identified(effect.insertion, identity))
        return produced

    def move(self, reader, present):
        self.count += 1
        self.slots[reader] = events.Slot(present, self.count)
        return self.send(events.Observed(dict(self.slots)))

    def do(self, step):
        """ "+x" makes x hold, and "-x" ends that."""
        name, on = step[1:], step[0] == "+"
        if name == "sensor":
            self.send(events.Reported(SENSOR, "alice", on))
            return
        self.move(name, on)
        if on:
            self.core.readers[name].fire("proved", "alice")
            self.send(events.Stalled())

    def of(self, *kinds):
        return [effect for effect in self.said if isinstance(effect, kinds)]

    def log_in(self, level=None, pin=None):
        """Everything succeeds. Gives what was run, and the refusal if there was one."""
        self.said, run = [], []
        self.send(events.Begin(1, "alice", pin, level=level))
        for effect in self.said:
            match effect:
                case effects.Prompt(ask=effects.Ask.ENTER_PIN):
                    self.send(events.PinEntered(1, "pin"))
                case effects.Check():
                    self.send(events.Examined(1, effect.insertion, events.Ready(3)))
                case effects.Examine():
                    run.append(self.core.logins[1].reader.name)
                    self.send(events.Examined(1, effect.insertion, events.Proved()))
                case effects.AskHandler(_, mechanism, user):
                    run.append(mechanism.name)
                    self.send(events.Reported(mechanism, user, True))
                case effects.Finish(refusal=refusal):
                    return [*run, refusal.failure] if refusal else run
        raise AssertionError("the login did not end")


@pytest.mark.parametrize(
    ("ladder", "steps", "levels"),
    [
        (LADDER, "+token +slot +sensor", [1, 2, 3]),
        (LADDER, "+sensor +slot +token", [3]),
        (LADDER, "+token +sensor", [1]),
        (LADDER, "+token +slot +sensor -sensor -slot -token", [1, 2, 3, 2, 1, 0]),
        (LADDER, "+token +slot +sensor -slot +slot", [1, 2, 3, 1, 3]),
        (LADDER, "+token +slot +sensor -token", [1, 2, 3, 0]),
        (((TOKEN, SENSOR),), "+token +sensor -token", [1, 0]),
        (((TOKEN,), (PIV,)), "+token +slot", [1, 2]),
        (((CARD,), (BADGE,)), "+slot -slot +token", [2, 0, 1]),
        ((), "+token +slot -token -slot", [1, 0]),
    ],
)
def test_raising_and_dropping(ladder, steps, levels):
    rig = Rig(ladder)
    for step in steps.split():
        rig.do(step)
    assert rig.of(effects.LevelChanged) == [effects.LevelChanged("alice", n) for n in levels]
    assert rig.core.levels.of("bob") == 0


@pytest.mark.parametrize(
    ("ladder", "held", "level", "run"),
    [
        (LADDER, "", 3, ["token", "slot", "sensor"]),
        (LADDER, "", 2, ["token", "slot"]),
        (LADDER, "", None, ["token"]),
        (LADDER, "+token", 2, ["slot"]),
        (LADDER, "+slot +sensor", 3, ["token", "slot"]),
        (LADDER, "+token +slot", 3, ["sensor", "slot"]),
        (LADDER, "+token +slot +sensor", 3, ["slot"]),
        (LADDER, "-slot", 2, ["token", Failure.NO_CARD]),
        (LADDER, "", 4, [Failure.BAD_SETUP]),
        (((SENSOR, BADGE, TOKEN),), "", 1, ["sensor", "slot", "token"]),
        (((SENSOR,), (BADGE,)), "+sensor", None, ["slot"]),
        (((SENSOR,), (BADGE,)), "+sensor", 1, ["sensor"]),
        (((SENSOR,),), "+sensor", None, ["token"]),
    ],
)
def test_login_runs_what_is_missing_in_order_and_always_proves_something(ladder, held, level, run):
    rig = Rig(ladder)
    for reader in ("token", "slot"):
        rig.move(reader, True)
    for step in held.split():
        rig.do(step)
    assert rig.log_in(level) == run


def test_usual_login_reaches_the_level_that_keeps_the_screen_open():
    rig = Rig()
    rig.send(events.Configured(LADDER, lock_below=2))
    rig.do("+token")
    assert rig.log_in() == [Failure.NO_CARD]


def test_one_pin_goes_to_the_lowest_card_that_is_missing():
    rig = Rig()
    rig.move("token", True)
    rig.move("slot", True)
    assert [rig.log_in(pin="pin") for _ in range(3)] == [["token"], ["slot"], ["token"]]
    rig.do("-token")
    assert rig.log_in(pin="pin") == ["slot"]


@pytest.mark.parametrize(
    "event",
    [
        events.Reported(SENSOR, "alice", False),
        events.HandlerLeft(SENSOR),
        events.Unanswered(1, SENSOR),
    ],
)
def test_login_fails_with_its_handler_and_not_for_anothers(event):
    rig = Rig(((SENSOR,),))
    rig.send(events.Begin(1, "alice", level=1))
    rig.send(events.Reported(SENSOR, "bob", True))
    rig.send(events.HandlerLeft(Mechanism("other", account="x")))
    assert rig.of(effects.Finish) == []
    rig.send(event)
    assert [finish.refusal.failure for finish in rig.of(effects.Finish)] == ["MechanismFailed"]


def test_login_fails_when_what_it_passed_is_lost_before_its_end():
    rig = Rig(((SENSOR,), (BADGE,)))
    rig.send(events.Begin(1, "alice", wait=True))
    rig.do("+sensor")
    assert rig.said[-1].text == "Insert your badge."
    rig.do("-sensor")
    assert rig.said[-1].refusal.failure == "MechanismFailed"


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (events.Reported(SENSOR, "alice", False), Reason.FAILED),
        (events.HandlerLeft(SENSOR), Reason.HANDLER_LOST),
        (events.Deauthenticate("alice"), Reason.REQUESTED),
        (events.Blinded(Reason.SLEEP), Reason.SLEEP),
        (events.Failed(ValueError()), Reason.INTERNAL_ERROR),
    ],
)
def test_handlers_loss_is_reported_after_the_new_level_and_only_if_it_lowers_one(event, reason):
    for ladder, losses in ((((SENSOR,),), 1), (LADDER, 0)):
        rig = Rig(ladder)
        rig.do("+sensor")
        assert rig.send(events.Blinded(Reason.PCSCD_LOST)) == []
        loss = [
            effects.LevelChanged("alice", 0),
            effects.Unauthenticated("alice", "sensor", reason),
        ]
        assert [e for e in rig.send(event) if not isinstance(e, effects.Fault)] == loss * losses
        assert not rig.core.levels.passed


def test_new_settings_forget_the_word_of_a_handler_that_has_changed():
    rig = Rig(((SENSOR,),))
    rig.do("+sensor")
    other = ((Mechanism("sensor", account="another"),),)
    assert rig.send(events.Configured(other)) == [effects.LevelChanged("alice", 0)]
    assert rig.send(events.Configured(((SENSOR,),))) == []


ladders = st.permutations([TOKEN, BADGE, SENSOR]).flatmap(
    lambda m: st.sampled_from(
        [((*m,),), ((m[0],), (*m[1:],)), ((m[0],), (m[1],), (m[2],)), ((m[0],),)]
    )
)
steps = st.sampled_from([sign + name for sign in "++-" for name in ("token", "slot", "sensor")])


@seed(7206)
@settings(max_examples=300, database=None, deadline=None)
@given(ladders, st.lists(steps | steps | steps | st.sampled_from(["sleep", "error"]), max_size=25))
def test_no_level_is_ever_held_with_a_lower_one_unmet(ladder, story):
    rig, holding = Rig(ladder), set()
    names = {TOKEN: "token", BADGE: "slot", SENSOR: "sensor"}
    for step in story:
        if step in ("sleep", "error"):
            rig.send(events.Blinded(Reason.SLEEP) if step == "sleep" else events.Failed(OSError()))
            holding.clear()
        else:
            rig.do(step)
            (holding.add if step[0] == "+" else holding.discard)(step[1:])
        met = [all(names[mechanism] in holding for mechanism in own) for own in ladder]
        announced = [0, *(change.level for change in rig.of(effects.LevelChanged))][-1]
        assert rig.core.levels.of("alice") == announced == [*met, False].index(False)


@pytest.mark.parametrize(("tries", "first"), [(3, "use-pinpad"), (1, "last-try")])
def test_pinpad_prompt_names_the_mechanism_and_waits_for_the_last_try(tries, first):
    rig = Rig()
    rig.move("token", True)
    (check,) = rig.send(events.Begin(1, "alice"))
    assert rig.send(events.Examined(1, check.insertion, events.Ready(tries, True)))[0].ask == first
    rig.send(events.Confirmed(1))
    prompt, examine = rig.said[-2:]
    assert prompt.text.startswith("Type the token PIN on the reader's keypad")
    assert (type(examine), examine.last_try_confirmed) == (effects.VerifyOnPad, tries == 1)


def test_answer_to_a_handlers_question_never_reaches_a_card():
    rig = Rig(((SENSOR, CARD),))
    rig.move("slot", True)
    rig.send(events.Begin(1, "alice"))
    assert rig.send(events.HandlerSpoke(SENSOR, "bob", "Code:", True)) == []
    (prompt,) = rig.send(events.HandlerSpoke(SENSOR, "alice", "Code:", True))
    assert (prompt.text, rig.send(events.Reported(SENSOR, "alice", True))) == ("sensor: Code:", [])
    assert [*map(type, rig.send(events.PinEntered(1, "123456")))] == [effects.Check]


def test_lock_screen_is_not_asked_a_handlers_question():
    rig = Rig(((SENSOR, CARD),))
    rig.send(events.Begin(1, "alice", service="swaylock"))
    *_, end = rig.send(events.HandlerSpoke(SENSOR, "alice", "Code:", True))
    assert "has a question" in str(end.refusal)
