"""One attempt to log in: each missing mechanism in turn, the card and its PIN, and how it ends.

An attempt reserves nothing. It uses its card only in `checking` and `verifying`, so one that is
left waiting keeps nobody else out.
"""

from collections.abc import Callable, Iterable

from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.machine import effects
from handlerd.machine.chart import Chart, Table
from handlerd.machine.events import Begin, Identity, Outcome, Proved, Ready, Refused
from handlerd.machine.levels import Levels
from handlerd.machine.reader import Reader
from handlerd.mechanism import CARD, Mechanism
from handlerd.text import pad_prompt, pin_prompt

_ENDS = {
    "refused": ("failed", "finish"),
    "cancelled": ("failed", "finish"),
}
_LOOKS = {
    "card_found": ("checking", "take_card", "examine"),
    "card_found_with_pin": ("verifying", "take_card", "examine"),
    "no_card": ("waiting_for_card", "ask_for_card"),
    "wrong_card": ("wrong_card", "ask_for_other_card"),
    "handler_next": ("waiting_for_handler", "ask_handler"),
    "satisfied": ("succeeded", "finish"),
}
_USES_CARD = {
    "card_unusable": ("looking", "pass_over_card"),
    "blocked": ("looking", "pass_over_card"),
}

TABLE: Table = {
    "looking": {**_LOOKS, **_ENDS},
    "waiting_for_card": {**_LOOKS, "no_card": ("waiting_for_card",), **_ENDS},
    "wrong_card": {**_LOOKS, "wrong_card": ("wrong_card",), **_ENDS},
    "checking": {
        **_USES_CARD,
        "card_ready": ("waiting_for_pin", "warn", "ask_for_pin"),
        "pad_ready": ("verifying", "warn", "take_pad", "examine"),
        "pad_last_try": ("confirming", "warn", "take_pad", "ask_for_confirmation"),
        "card_left": ("looking", "drop_card"),
        **_ENDS,
    },
    "waiting_for_pin": {
        "pin_entered": ("verifying", "take_pin", "examine"),
        "card_left": ("failed", "finish"),
        **_ENDS,
    },
    "verifying": {
        **_USES_CARD,
        "proved": ("looking", "warn_late", "note_done", "drop_card"),
        "wrong_pin": ("failed", "finish"),
        "last_try": ("confirming", "ask_for_confirmation"),
        "card_left": ("failed", "finish"),
        **_ENDS,
    },
    "confirming": {
        "confirmed": ("verifying", "confirm", "examine"),
        "card_left": ("failed", "finish"),
        **_ENDS,
    },
    "waiting_for_handler": {"handler_passed": ("looking", "note_done"), **_ENDS},
    "succeeded": {},
    "failed": {},
}
CHART = Chart(TABLE)

# Failures after which no other card is tried.
_FINAL = (Failure.INVALID_PIN, Failure.LAST_TRY, Failure.CARD_REMOVED, Failure.INTERNAL)
_ANY_CARD = Mechanism("")  # on no level, so no other mechanism takes cards from it


class Login:
    def __init__(
        self, begin: Begin, emit: Callable[[effects.Effect], None], levels: Levels
    ) -> None:
        self.state = "looking"
        self.attempt = begin.attempt
        self.user = begin.user
        self.reader: Reader | None = None
        self.insertion = 0
        self.mechanism = CARD  # the one whose turn it is
        self._levels = levels
        self._done: list[Mechanism] = []
        self._last_reader = ""
        self._begin = begin
        self._pin = begin.pin
        self._confirmed = False
        self._warning = ""  # the last one that was given
        self._pad_prompt: effects.Prompt | None = None
        self._passed_over: dict[tuple[int, Identity], Refusal] = {}
        self._emit = emit

    @property
    def over(self) -> bool:
        return not TABLE[self.state]

    @property
    def _which_pin(self) -> str:
        return "PIN" if self.mechanism == CARD else f"{self.mechanism.name} PIN"

    def fire(self, event: str, detail: object = None) -> bool:
        return CHART.fire(self, event, detail)

    def review(self, readers: Iterable[Reader], no_card: Refusal) -> None:
        """Catch up with the readers. Called after every event."""
        if self.reader and self.reader.insertion != self.insertion:
            self.fire("card_left", Refusal(Failure.CARD_REMOVED, "The card was removed."))
        if "card_found" in TABLE[self.state]:
            self._go_on([reader for reader in readers if reader.state != "empty"], no_card)

    def heard(self, mechanism: Mechanism, success: bool, otherwise: str) -> None:
        """Take a handler's word, if it is the one that this attempt waits for."""
        if self.state == "waiting_for_handler" and mechanism == self.mechanism:
            refusal = Refusal(Failure.MECHANISM_FAILED, f"The {mechanism.name} check {otherwise}.")
            self.fire("handler_passed" if success else "refused", refusal)

    def examined(self, reader: Reader, outcome: Outcome) -> None:
        """Take the answer of this attempt's card."""
        match outcome:
            case Ready(tries_left, pinpad=True):
                self.fire("pad_last_try" if tries_left == 1 else "pad_ready", tries_left)
            case Ready(tries_left):
                self.fire("card_ready", tries_left)
            case Proved() if not reader.ownership.may_log_in(self.user):
                self.fire("refused", Refusal(Failure.WRONG_CARD, "The card is not enrolled."))
            case Proved():
                # The one path into `authenticated`.
                if self.state == "verifying":
                    reader.fire("proved", self.user)
                self.fire("proved")
            case _:
                self.fire(self._event_for(outcome), outcome.refusal)

    def _event_for(self, refused: Refused) -> str:
        failure = refused.refusal.failure
        if failure is Failure.WRONG_PIN:
            return "wrong_pin"
        if failure is Failure.LAST_TRY and self._begin.pin is None:
            return "last_try"
        # One entry of a PIN goes to one card, once.
        if refused.pin_sent or failure in _FINAL:
            return "refused"
        return "blocked" if failure is Failure.BLOCKED else "card_unusable"

    def _go_on(self, cards: list[Reader], no_card: Refusal) -> None:
        level = self._begin.level or self._levels.usual
        step = self._next_step(level, cards)
        if level > len(self._levels.ladder):
            self.fire("refused", bad_setup(f"There is no level {level}."))
        elif step is None:
            self.fire("satisfied")
        elif step in self._done:
            lost = Refusal(Failure.MECHANISM_FAILED, f"The {step.name} was lost meanwhile.")
            self.fire("refused", lost)
        elif step.account:
            self.fire("handler_next", step)
        else:
            self.mechanism = step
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

    def _choose(self, cards: list[Reader], no_card: Refusal) -> None:
        # The own cards first, then the one inserted last.
        cards.sort(key=lambda card: (not self._owns(card), -card.insertion))
        if cards and self._owns(cards[0]):
            # Beside an own card, one that hides its certificate is a stranger's: no PIN for it.
            cards = [c for c in cards if c.identity.fingerprint or c.ownership.likely_users]
        refusals = {card: self._passed_over.get((card.insertion, card.identity)) for card in cards}
        untried = [card for card in cards if not refusals[card]]
        settled = [card for card in untried if card.state in ("present", "authenticated")]
        # A card that is still being read may be the right one: wait before trying a stranger's.
        if settled and (self._owns(settled[0]) or settled == untried):
            self.fire("card_found" if self._pin is None else "card_found_with_pin", settled[0])
        elif not untried:
            self._give_up_or_wait({card: why for card, why in refusals.items() if why}, no_card)

    def _give_up_or_wait(self, refusals: dict[Reader, Refusal], no_card: Refusal) -> None:
        telling = {card: why for card, why in refusals.items() if why.failure != Failure.WRONG_CARD}
        reason = next(iter((telling or refusals).values()), no_card)
        # A card that could not be read at all is tried again once it has been.
        if not self._begin.wait or any(card.identity.profile for card in telling):
            self.fire("refused", reason)
        else:
            self.fire("wrong_card" if refusals else "no_card", reason)

    # The actions of the table.

    def take_card(self, reader: Reader) -> None:
        self.reader, self.insertion = reader, reader.insertion
        self._last_reader = reader.name

    def warn(self, _: object) -> None:
        """Pass on what the card's owner should know, such as that it expires soon."""
        assert self.reader
        card = self.reader.ownership
        if card.may_log_in(self.user) and card.problem not in ("", self._warning):
            self._warning = card.problem
            self._prompt(effects.Ask.NOTICE, card.problem)

    def warn_late(self, _: object) -> None:
        """For a card that shows its certificate only after the PIN."""
        if self._begin.late_notices:
            self.warn(None)

    def note_done(self, _: object) -> None:
        self._done.append(self.mechanism)

    def ask_handler(self, mechanism: Mechanism) -> None:
        self.mechanism = mechanism
        self._prompt(effects.Ask.USE_HANDLER, f"Waiting for the {mechanism.name} check.")
        self._emit(effects.AskHandler(self.attempt, mechanism, self.user))

    def drop_card(self, _: object) -> None:
        self.reader, self.insertion = None, 0
        self._pin, self._confirmed, self._pad_prompt = self._begin.pin, False, None

    def pass_over_card(self, refusal: Refusal) -> None:
        assert self.reader
        self._passed_over[self.insertion, self.reader.identity] = refusal
        self.drop_card(None)

    def take_pin(self, pin: str) -> None:
        self._pin = pin

    def take_pad(self, tries_left: int | None) -> None:
        ask, self._pin = effects.Ask.USE_PINPAD, ""
        self._pad_prompt = effects.Prompt(
            self.attempt, ask, pad_prompt(tries_left, f"the {self._which_pin}"), tries_left
        )

    def confirm(self, _: object) -> None:
        self._confirmed = True

    def examine(self, _: object) -> None:
        if self._pad_prompt:
            self._emit(self._pad_prompt)
        self._emit(
            effects.Examine(self.attempt, self.insertion, self.user, self._pin, self._confirmed)
        )

    def ask_for_card(self, _: object) -> None:
        self._prompt(effects.Ask.INSERT_CARD, f"Insert your {self.mechanism.name}.")

    def ask_for_other_card(self, refusal: Refusal) -> None:
        self._prompt(effects.Ask.WRONG_CARD, f"{refusal} Insert your {self.mechanism.name}.")

    def ask_for_pin(self, tries_left: int | None) -> None:
        self._prompt(effects.Ask.ENTER_PIN, pin_prompt(tries_left, self._which_pin), tries_left)

    def ask_for_confirmation(self, _: object) -> None:
        self._prompt(effects.Ask.LAST_TRY, "One try is left: a wrong PIN blocks the card.", 1)

    def finish(self, refusal: Refusal | None) -> None:
        self._emit(effects.Finish(self.attempt, self.user, self._last_reader, refusal))

    def _prompt(self, ask: effects.Ask, text: str, tries_left: int | None = None) -> None:
        self._emit(effects.Prompt(self.attempt, ask, text, tries_left))
