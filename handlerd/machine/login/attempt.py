"""One attempt to log in: each missing mechanism in turn, the card and its PIN, and how it ends.

An attempt reserves nothing. It uses its card only in `checking` and `verifying`, so one that is
left waiting keeps nobody else out. The card for a PIN is chosen when the PIN comes, so the attempt
outlives a reinsertion or a sleep at the prompt.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.machine import effects
from handlerd.machine.chart import ELSE, IGNORED, STAY, Chart, Row, Table, ignoring
from handlerd.machine.events import Begin, Identity, Outcome, Proved, Ready, Refused
from handlerd.machine.login.advice import with_next_step
from handlerd.machine.login.entry import Entry, not_like_the_pin
from handlerd.machine.login.levels import Levels
from handlerd.machine.presence.reader import Reader
from handlerd.mechanism import CARD, Mechanism
from handlerd.text import LAST_TRY, pad_prompt, pin_prompt, tries_notice

_FAILS = ("failed", "finish")
_OPEN: Row = {
    # Answers from the caller, a card or a handler may come late, or twice.
    **ignoring("pin_entered", "confirmed", "heard", "touch_wanted", "ready", "proved", "declined"),
    "waited": (STAY, "lose_patience"),
    "refused": _FAILS,
    "cancelled": _FAILS,
}
_LOOKS: Row = {
    **_OPEN,
    "card_found": {
        "has_entry": ("verifying", "take_card", "examine"),
        ELSE: ("checking", "take_card", "examine"),
    },
    "no_card": ("waiting_for_card", "ask_for_card"),
    "wrong_card": ("wrong_card", "ask_for_other_card"),
    "ask_anyway": ("waiting_for_pin", "explain", "ask_for_pin"),
    "handler_next": ("waiting_for_handler", "ask_handler"),
    "satisfied": ("succeeded", "finish"),
}
# One entry of a PIN goes to one card, once. Otherwise the next card gets its turn.
_DECLINED = {"is_final": ("failed", "take_refusal"), ELSE: ("looking", "pass_over_card")}

TABLE: Table = {
    "looking": _LOOKS,
    "waiting_for_card": {**_LOOKS, "no_card": IGNORED},
    "wrong_card": {**_LOOKS, "wrong_card": IGNORED},
    "checking": {
        **_OPEN,
        "ready": {
            "pad_forbidden": ("looking", "pass_over_pad"),
            "pad_last_try": ("confirming", "warn", "take_pad", "ask_for_confirmation"),
            "has_pad": ("verifying", "warn", "take_pad", "examine"),
            "bare_enter": ("looking", "pass_over_keyboard"),
            ELSE: ("waiting_for_pin", "warn", "ask_for_pin"),
        },
        "declined": _DECLINED,
        "waited": {
            "delays_prompt": ("looking", "lose_patience", "drop_card"),
            ELSE: (STAY, "lose_patience"),
        },
        "card_left": ("looking", "drop_card"),
    },
    "waiting_for_pin": {
        **_OPEN,
        "pin_entered": ("looking", "take_pin", "drop_card"),
        "card_left": (STAY, "drop_card"),
    },
    "verifying": {
        **_OPEN,
        "touch_wanted": (STAY, "ask_for_touch"),
        # The one path into `authenticated`.
        "proved": {
            "is_owner": ("looking", "grant", "warn_late", "note_done", "drop_card"),
            ELSE: ("failed", "refuse_stranger"),
        },
        "declined": {"may_confirm": ("confirming", "ask_for_confirmation"), **_DECLINED},
        "card_left": _FAILS,
    },
    "confirming": {
        **_OPEN,
        "confirmed": ("looking", "confirm", "drop_card"),
        "card_left": (STAY, "drop_card"),
    },
    "waiting_for_handler": {
        **_OPEN,
        "heard": {"handler_agrees": ("looking", "note_done"), ELSE: _FAILS},
    },
    "succeeded": {},
    "failed": {},
}
CHART = Chart(TABLE)

# Failures after which no other card is tried.
_FINAL = (
    Failure.INVALID_PIN,
    Failure.WRONG_PIN,
    Failure.LAST_TRY,
    Failure.CARD_REMOVED,
    Failure.INTERNAL,
)
_ANY_CARD = Mechanism("")  # on no level, so no other mechanism takes cards from it
# Seconds. The first is the longest that a card may delay a prompt that also takes the password.
_FOR_A_PROMPT, _FOR_A_CHECK, _FOR_A_PIN = 0.5, 1.0, 3.0


class Login:
    def __init__(
        self, begin: Begin, emit: Callable[[effects.Effect], None], levels: Levels
    ) -> None:
        self.state = "looking"
        self.attempt = begin.attempt
        self.user = begin.user
        self.may_use_pad = begin.pinpad
        self.reader: Reader | None = None
        self.insertion = 0
        self.mechanism = CARD  # the one whose turn it is
        self._levels = levels
        self._done: list[Mechanism] = []
        self._last_reader = ""
        self._begin = begin
        self._entry = None if begin.pin is None else Entry(begin.pin)
        self._or_password = begin.or_password and not begin.wait  # until a card has been proved
        self._asked = False
        self._may_be_accepted = False  # the card has the text, and has not rejected it
        self._long_pin = bool(begin.long_pins)  # may be expected
        self._patient = True  # until the time of the last `Wait` is over
        self._warning = ""  # the last one that was given
        self._pad_prompt: effects.Prompt | None = None
        self._passed_over: dict[tuple[int, Identity], Refusal] = {}
        self._emit = emit
        if self._or_password:
            self._wait()

    @property
    def over(self) -> bool:
        return not TABLE[self.state]

    @property
    def on_pad(self) -> bool:
        return self.state == "verifying" and self._entry is not None and not self._entry.text

    @property
    def _which_pin(self) -> str:
        return "PIN" if self.mechanism == CARD else f"{self.mechanism.name} PIN"

    def fire(self, event: str, detail: object = None) -> None:
        CHART.fire(self, event, detail)

    def review(self, readers: Iterable[Reader], no_card: Refusal) -> None:
        """React to changes in the readers. Called after every event."""
        if self.reader and self.reader.insertion != self.insertion and not self.over:
            self.fire("card_left", _removed())
        if "card_found" in TABLE[self.state]:
            self._go_on([reader for reader in readers if reader.state != "empty"], no_card)

    def heard(self, mechanism: Mechanism, success: bool, otherwise: str) -> None:
        """Take a handler's report, if it is that mechanism's turn."""
        if mechanism == self.mechanism:
            refusal = Refusal(Failure.MECHANISM_FAILED, f"The {mechanism.name} check {otherwise}.")
            self.fire("heard", None if success else refusal)

    def examined(self, outcome: Outcome) -> None:
        """Take the answer of this attempt's card."""
        self.fire({Ready: "ready", Proved: "proved", Refused: "declined"}[type(outcome)], outcome)

    def _go_on(self, cards: list[Reader], no_card: Refusal) -> None:
        level = self._begin.level or self._levels.usual
        step = self._next_step(level, cards)
        if level > len(self._levels.ladder):
            self.fire("refused", bad_setup(f"There is no level {level}."))
        elif step is None:
            self.fire("satisfied")
        elif step in self._done:
            lost = Refusal(Failure.MECHANISM_FAILED, f"The {step.name} was lost. Try again.")
            self.fire("refused", lost)
        elif step.account:
            self.fire("handler_next", step)
        else:
            if step != self.mechanism and self._begin.pin is None:
                self._entry = self._pad_prompt = None  # it was meant for another card
            self.mechanism = step
            if self._begin.or_password and any(map(self._may_have_the_pin_of, cards)):
                no_card = Refusal(Failure.MECHANISM_FAILED, f"Insert your {step.name} too.")
            # One that has not been read yet may turn out to count.
            unread = [card for card in cards if card.state in ("identifying", "resuming")]
            self._choose([c for c in cards if c in unread or self._levels.counts(c, step)], no_card)

    def _next_step(self, level: int, cards: list[Reader]) -> Mechanism | None:
        if self._begin.pin is None:
            return self._levels.next_step(self.user, level, self._done)
        if self._done:
            return None
        # One PIN is for one card: the first that is missing and at hand, or else any.
        ours = [card for card in cards if self._owns(card) or not card.ownership.likely_users]
        missing = (
            mechanism
            for mechanism in self._levels.required(len(self._levels.ladder))
            if not self._levels.holds(self.user, mechanism)
            and any(self._levels.counts(card, mechanism) for card in ours)
        )
        return next(missing, _ANY_CARD)

    def _owns(self, card: Reader) -> bool:
        return self.user in card.ownership.likely_users

    def _may_have_the_pin_of(self, card: Reader) -> bool:
        """Whether the text may be this card's PIN. If so, it must not be tried as the password."""
        fits = self._entry.fits(card, self._begin) if self._entry else self._done
        return self._owns(card) and bool(fits)

    def _choose(self, cards: list[Reader], no_card: Refusal) -> None:
        # The own cards first; then the one that the prompt was for; then the one inserted last.
        cards.sort(key=lambda c: (not self._owns(c), c.name != self._last_reader, -c.insertion))
        if cards and self._owns(cards[0]):
            # Beside an own card, one that hides its certificate is a stranger's: no PIN for it.
            cards = [c for c in cards if c.identity.fingerprint or c.ownership.likely_users]
        refusals = {card: why for card in cards if (why := self._why_not(card))}
        untried = [card for card in cards if card not in refusals]
        settled = [card for card in untried if card.state in ("present", "authenticated")]
        if self._or_password and not self._entry and not (untried and self._patient):
            self._ask_without_a_card(_most_useful(refusals))
        # A card that is still being read may be the right one: wait before trying a stranger's.
        elif settled and (self._owns(settled[0]) or settled == untried):
            self.fire("card_found", settled[0])
        elif not untried:
            self._give_up_or_wait(refusals, no_card)

    def _why_not(self, card: Reader) -> Refusal | None:
        """The reason to leave this card out, if there is one."""
        if refusal := self._passed_over.get((card.insertion, card.identity)):
            return refusal
        fits = self._entry and self._entry.fits(card, self._begin)
        if fits is False:
            return not_like_the_pin()
        # It has failed to be read, and may be stuck. Only a likely PIN is worth waiting for it.
        unreadable = card.state == "present" and not card.identity.profile
        if self._or_password and unreadable and not fits and self.user not in card.ownership.users:
            return Refusal(Failure.WRONG_CARD, card.ownership.problem)
        return None

    def _in_doubt(self) -> bool:
        """Whether the text that is going to the card could just as well be the password."""
        if not (self._or_password and self._entry and self.reader):
            return False
        return self._entry.fits(self.reader, self._begin) is None

    def _ask_without_a_card(self, refusal: Refusal | None) -> None:
        if self._asked:  # the answer was a bare Enter, and no pinpad has turned up
            self.fire("refused", _nothing_typed())
        else:
            self.fire("ask_anyway", refusal)

    def _give_up_or_wait(self, refusals: dict[Reader, Refusal], no_card: Refusal) -> None:
        telling = _most_useful(refusals)
        if no_card.failure is Failure.MECHANISM_FAILED:
            telling = telling or no_card
        reason = telling or next(iter(refusals.values()), no_card)
        # A card that could not be read at all is tried again once it has been.
        hopeless = any(c.identity.profile and _most_useful({c: why}) for c, why in refusals.items())
        if self._or_password:
            # pcscd may not have noticed yet that the card is back.
            if telling or not (self._patient and self._entry and self._entry.is_digits):
                self.fire("refused", reason)
        elif self._asked and self._entry:
            self.fire("refused", reason if refusals else _removed())
        elif hopeless or not self._begin.wait:
            self.fire("refused", reason)
        else:
            self.fire("wrong_card" if refusals else "no_card", reason)

    def _wait(self) -> None:
        self._patient = True
        self._emit(effects.Wait(self.attempt, _FOR_A_PROMPT))

    # The guards of the table.

    def has_entry(self, _: object) -> bool:
        return bool(self._entry)

    def pad_forbidden(self, ready: Ready) -> bool:
        return ready.pinpad and not self.may_use_pad

    def pad_last_try(self, ready: Ready) -> bool:
        return ready.pinpad and ready.tries_left == 1

    def has_pad(self, ready: Ready) -> bool:
        return ready.pinpad

    def bare_enter(self, _: object) -> bool:
        return self._asked and self._or_password

    def delays_prompt(self, _: object) -> bool:
        return self._or_password and not self._asked

    def is_owner(self, _: object) -> bool:
        return bool(self.reader and self.reader.ownership.may_log_in(self.user))

    def may_confirm(self, refused: Refused) -> bool:
        last_try = refused.refusal.failure is Failure.LAST_TRY
        return last_try and self._begin.pin is None and not self._in_doubt()

    def is_final(self, refused: Refused) -> bool:
        return refused.pin_sent or refused.refusal.failure in _FINAL

    def handler_agrees(self, refusal: Refusal | None) -> bool:
        return refusal is None

    # The actions of the table.

    def lose_patience(self, _: object) -> None:
        self._patient = False

    def grant(self, _: object) -> None:
        assert self.reader
        self.reader.fire("proved", self.user)

    def refuse_stranger(self, _: object) -> None:
        self.finish(Refusal(Failure.WRONG_CARD, "This is not your card."))

    def take_refusal(self, refused: Refused) -> None:
        rejected = refused.refusal.failure in (Failure.WRONG_PIN, Failure.BLOCKED)
        self._may_be_accepted = refused.pin_sent and not rejected
        self.finish(refused.refusal)

    def pass_over_pad(self, _: object) -> None:
        self.pass_over_card(Refused(not_at_the_machine(), pin_sent=False))

    def pass_over_keyboard(self, _: object) -> None:
        self.pass_over_card(Refused(_nothing_typed(), pin_sent=False))

    def take_card(self, reader: Reader) -> None:
        self.reader, self.insertion = reader, reader.insertion
        self._last_reader = reader.name

    def drop_card(self, _: object) -> None:
        self.reader, self.insertion = None, 0

    def pass_over_card(self, refused: Refused) -> None:
        assert self.reader
        refusal = refused.refusal
        self._passed_over[self.insertion, self.reader.identity] = self._for_password_caller(refusal)
        if self._pad_prompt:
            self._entry = self._pad_prompt = None
        self.drop_card(None)

    def take_pin(self, text: str) -> None:
        """Each card gets another chance. After a bare Enter, a pinpad is looked for."""
        self._entry = Entry.typed(text) if text or not self._or_password else None
        self._passed_over.clear()
        if self._or_password:
            self._wait()

    def take_pad(self, ready: Ready) -> None:
        self._entry, tries_left = Entry(""), ready.tries_left
        text = pad_prompt(tries_left, f"the {self._which_pin}")
        self._pad_prompt = effects.Prompt(self.attempt, effects.Ask.USE_PINPAD, text, tries_left)

    def confirm(self, _: object) -> None:
        self._entry = replace(self._entry or Entry(""), confirmed=True)

    def examine(self, _: object) -> None:
        if self._pad_prompt:
            self._emit(self._pad_prompt)
        pin, confirmed = (self._entry.text, self._entry.confirmed) if self._entry else (None, False)
        if self._or_password and (not self._entry or self._in_doubt()):
            patience = 0.0
        else:
            patience = _FOR_A_PIN if self._entry or self._begin.wait else _FOR_A_CHECK
        self._emit(
            effects.Examine(self.attempt, self.insertion, self.user, pin, confirmed, patience)
        )

    def note_done(self, _: object) -> None:
        self._done.append(self.mechanism)
        self._or_password &= self.reader is None
        self._entry, self._pad_prompt, self._asked = None, None, False
        if self._or_password:
            self._wait()

    def finish(self, refusal: Refusal | None) -> None:
        refusal = refusal and self._for_password_caller(self._with_advice(refusal))
        self._emit(effects.Finish(self.attempt, self.user, self._last_reader, refusal))

    def _with_advice(self, refusal: Refusal) -> Refusal:
        """For the PAM module. Other callers show a failure in their own way."""
        return with_next_step(refusal, self._or_password) if self._begin.or_password else refusal

    def _for_password_caller(self, refusal: Refusal) -> Refusal:
        """Tell a caller that takes passwords whether the text may still be one."""
        plain = (Failure.INVALID_PIN, Failure.WRONG_CARD, Failure.CANCELLED, Failure.CARD_REMOVED)
        if refusal.failure in plain or self._may_be_accepted:
            return refusal
        if self._in_doubt():
            return Refusal(Failure.MAYBE_PASSWORD, str(refusal))
        if (
            self._or_password
            and self.reader
            and not self.reader.identity.profile
            and not self.reader.ownership.users
        ):
            return Refusal(Failure.UNAVAILABLE, str(refusal))  # nobody knows whose card it is
        return refusal

    # The actions that speak to the person.

    def warn(self, _: object) -> None:
        """Pass on what the card's owner should know, such as that it expires soon."""
        assert self.reader
        card = self.reader.ownership
        if card.may_log_in(self.user) and card.problem not in ("", self._warning):
            self._warning = card.problem
            self._prompt(effects.Ask.NOTICE, card.problem)

    def warn_late(self, _: object) -> None:
        """For a card that was not read until after the prompt."""
        if self._begin.late_notices:
            self.warn(None)

    def explain(self, refusal: Refusal | None) -> None:
        if refusal:
            self._prompt(effects.Ask.NOTICE, str(self._with_advice(refusal)))

    def ask_handler(self, mechanism: Mechanism) -> None:
        self.mechanism = mechanism
        self._prompt(effects.Ask.USE_HANDLER, f"Waiting for the {mechanism.name} check.")
        self._emit(effects.AskHandler(self.attempt, mechanism, self.user))

    def ask_for_card(self, _: object) -> None:
        self._prompt(effects.Ask.INSERT_CARD, f"Insert your {self.mechanism.name}.")

    def ask_for_other_card(self, refusal: Refusal) -> None:
        self._prompt(effects.Ask.WRONG_CARD, f"{refusal} Insert your {self.mechanism.name}.")

    def ask_for_pin(self, detail: object) -> None:
        tries, self._asked = None, True
        if isinstance(detail, Ready) and self.reader:
            unknown = self._begin.pin_letters.get(self.reader.identity.fingerprint) is None
            tries, self._long_pin = (
                detail.tries_left,
                self._long_pin or (detail.long_pin and unknown),
            )
        if self._begin.late_notices and (notice := tries_notice(tries)):  # KDE shows no prompt
            self._prompt(effects.Ask.NOTICE, notice, tries)
        if self._begin.or_password and self._long_pin:
            self._prompt(effects.Ask.LONG_PIN, "")
        text = pin_prompt(tries, self._which_pin, self._or_password)
        self._prompt(effects.Ask.ENTER_PIN, text, tries)

    def ask_for_confirmation(self, _: object) -> None:
        self._prompt(effects.Ask.LAST_TRY, LAST_TRY, 1)

    def ask_for_touch(self, _: object) -> None:
        # The first release's PAM module takes any new prompt for a wait, which may be over.
        if self._begin.pin is None and (self._begin.late_notices or not self._begin.wait):
            self._prompt(effects.Ask.TOUCH, "Touch the key.")

    def _prompt(self, ask: effects.Ask, text: str, tries_left: int | None = None) -> None:
        self._emit(effects.Prompt(self.attempt, ask, text, tries_left))


def not_at_the_machine() -> Refusal:
    return Refusal(Failure.PAD_ABORTED, "The keypad is only for the person at this machine.")


def _most_useful(refusals: dict[Reader, Refusal]) -> Refusal | None:
    """The most useful reason to show. WRONG_CARD is the least useful, so it is left out."""
    return next((why for why in refusals.values() if why.failure != Failure.WRONG_CARD), None)


def _removed() -> Refusal:
    return Refusal(Failure.CARD_REMOVED, "The card was removed. Put it back and try again.")


def _nothing_typed() -> Refusal:
    return Refusal(Failure.INVALID_PIN, "No PIN was typed.")
