"""The rules for the PIN hold for any PIN and password, on every kind of card.

The real machine and the real exchange with a card run against the virtual cards. The person, the
locker and the rest of the PAM stack are modelled here.
"""

import string
from dataclasses import replace

from hypothesis import assume, example, given, seed, settings
from hypothesis import strategies as st

from handlerd.cards import survey
from handlerd.cards.profiles import opened
from handlerd.errors import Refusal
from handlerd.machine import effects, events
from handlerd.machine.effects import Ask
from handlerd.machine.login.entry import Password, Pin, Shape
from handlerd.trust.proof import Examination
from tests.support.cards import Card, openpgp_card
from tests.unit.test_cards import CONFIG
from tests.unit.test_core import core_with

# Each makes a card from its PIN. An enroller card and the last one do not tell their tries.
KINDS = {
    "yubikey": lambda pin: Card(pin=pin),
    "badge": lambda pin: Card(pin=pin, yubikey=False),
    "openpgp": lambda pin: openpgp_card(pin=pin),
    "enroller": lambda pin: Card("enroller", pin=pin),
    "uncounted": lambda pin: uncounted(Card(pin=pin)),
}
digits = st.text(string.digits, min_size=6, max_size=8)
short = st.text(string.ascii_letters + string.digits, min_size=6, max_size=8)
anything = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=20)
texts = st.one_of(digits, short, anything)
passwords = st.one_of(texts, texts.map(lambda text: f"{text} yes"))


def uncounted(card):
    card.tamper = lambda apdu, real: b"\x67\x00" if apdu[1] == 0x20 and not apdu[5:] else real
    return card


@st.composite
def cards(draw):
    kind = draw(st.sampled_from(list(KINDS)))
    long = st.text(string.ascii_letters + "ü !", min_size=9, max_size=20)
    choices = {"yubikey": digits | short, "openpgp": digits | short | long}
    return kind, draw(choices.get(kind, digits))


class Desk:
    """A locker that gives every question the same answer, and a password module behind ours."""

    def __init__(self, kind, pin, password, known):
        self.card, self.pin, self.password = KINDS[kind](pin), pin, password
        self.found = survey.whole(self.card, CONFIG).keys[0].card
        self.core = core_with(events.Identity("piv", "a", "alice", token="a"))
        self.known = Pin(Shape.of(pin) if known else None, may_be_long=kind == "openpgp")
        self.learned, self.tries = Password(key=b"key"), None
        self.passed_on = []  # what the password module was given

    def enter(self, text):
        """Whether the screen opens."""
        options = {"pins": {"a": self.known}, "password": self.learned, "service": "locker"}
        todo = self.core.handle(events.Begin(1, "alice", or_password=True, **options))
        verdict, sent_before = "", self.card.pins_sent
        for effect in todo:
            match effect:
                case effects.Prompt(ask=Ask.ENTER_PIN):
                    todo += self.core.handle(events.PinEntered(1, text))
                case effects.Prompt(ask=Ask.VERDICT):
                    verdict = effect.text
                case effects.Examine():
                    todo += self.core.handle(events.Examined(1, 1, self.examine(effect)))
        assert self.card.pins_sent <= sent_before + 1, "one VERIFY for each entry"
        (finish,) = [effect for effect in todo if isinstance(effect, effects.Finish)]
        if not finish.refusal:
            self.known = replace(self.known, shape=Shape.of(self.pin))
            return True
        if verdict in ("pin", "blocked"):
            return False
        self.passed_on.append(text)
        if text == self.password:
            self.learned = finish.password or self.learned
        return text == self.password

    def examine(self, job):
        examination, sent = None, False
        try:
            with opened(self.card, CONFIG, self.found) as card:
                if isinstance(job, effects.Verify):
                    card.check_length(job.pin)
                examination = Examination(card, lambda _: self.card.certificate, self.tries)
                if isinstance(job, effects.Check):
                    return events.Ready(examination.tries_left)
                examination.admit(job.pin, job.last_try_confirmed)
                sent = True
                examination.prove(job.pin, lambda: None, lambda: None)
                return events.Proved()
        except Refusal as refusal:
            return events.Refused(refusal, sent)
        finally:
            if sent:
                self.tries = examination.tries_left


def may_be_taken_for_the_pin(password, pin, known):
    """Until it has completed one login, nothing tells such a password from a wrong PIN."""
    shape = Shape.of(password.removesuffix(" yes") or password)
    return Pin(Shape.of(pin)).admits(shape) if known else not shape.letters


@seed(7206)
@settings(max_examples=150, deadline=None, database=None)
@given(cards(), passwords, st.booleans(), st.lists(st.booleans(), max_size=8))
@example(("openpgp", "123456"), "horse says yes", True, [False] * 4)
@example(("openpgp", "123456"), "horse says yes", False, [False] * 4)
def test_right_password_and_right_pin_always_open(card, password, known, uses_pin):
    kind, pin = card
    assume(pin not in (password, password.removesuffix(" yes")))
    desk = Desk(kind, pin, password, known)
    if may_be_taken_for_the_pin(password, pin, known):
        desk.learned = desk.learned.learned(password, rejected=False)  # typed with the card out
    spent = 0
    for by_pin in uses_pin:
        before = desk.card.tries_left
        assert desk.enter(pin if by_pin else password)
        spent += max(before - desk.card.tries_left, 0)
    assert spent <= 1
    assert pin not in desk.passed_on


@seed(7206)
@settings(max_examples=150, deadline=None, database=None)
@given(cards(), texts, st.booleans(), st.lists(texts | st.just(""), max_size=6))
def test_no_text_takes_the_last_try_without_a_yes(card, password, known, typed):
    kind, pin = card
    assume(not any(text.endswith("yes") or text == pin for text in (*typed, password)))
    desk = Desk(kind, pin, password, known)
    for text in typed:
        sent = desk.card.pins_sent
        desk.enter(text)
        cannot_be_it = not text or not desk.known.admits(Shape.of(text))
        assert desk.card.pins_sent == sent or not cannot_be_it
    assert desk.card.tries_left >= 1
    if not (known or pin.isdigit()):  # then "PIN yes" could be the password, until that is known
        desk.learned = desk.learned.learned(password, rejected=False)
    desk.passed_on.clear()
    assert desk.enter(pin) or desk.enter(f"{pin} yes")
    assert desk.passed_on == [] or not (known and Shape.of(pin) != Shape.of(password))
