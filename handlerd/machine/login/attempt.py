"""One attempt to log in: each missing mechanism in turn, the card and its PIN, and how it ends.

An attempt reserves nothing. It uses its card only in `checking` and `verifying`, so one that is
left waiting keeps nobody else out. The card for a PIN is chosen when the PIN comes, so the attempt
outlives a reinsertion or a sleep at the prompt.
"""

from collections.abc import Callable, Iterable

from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.machine import effects
from handlerd.machine.effects import Ask
from handlerd.machine.events import Begin, Identity, Outcome, Proved, Ready, Refused
from handlerd.machine.login import choice, entry
from handlerd.machine.login.access import may_reach
from handlerd.machine.login.entry import Entry, Kind, Verdict
from handlerd.machine.login.levels import Levels
from handlerd.machine.login.table import CHART, TABLE
from handlerd.machine.login.wording import Wording
from handlerd.machine.presence.reader import Reader
from handlerd.mechanism import CARD, Mechanism

# Failures after which no other card is tried.
_FINAL = (
    Failure.INVALID_PIN,
    Failure.WRONG_PIN,
    Failure.LAST_TRY,
    Failure.CARD_REMOVED,
    Failure.INTERNAL,
)
# Seconds. The first is the longest that a card may delay a prompt that also takes the password.
_FOR_A_PROMPT, _FOR_A_CHECK, _FOR_A_PIN = 0.5, 1.0, 3.0


class Login:
    def __init__(
        self, begin: Begin, emit: Callable[[effects.Effect], None], levels: Levels
    ) -> None:
        self.state = "looking"
        self.attempt, self.user, self.may_use_pad = begin.attempt, begin.user, begin.pinpad
        self.reader: Reader | None = None
        self.insertion = 0
        self.wants_touch = False
        self.mechanism = CARD  # the one whose turn it is
        self._begin, self._emit, self._levels = begin, emit, levels
        self._wording = Wording(begin, emit)
        self._done: list[Mechanism] = []
        self._own_cards: list[Reader] = []  # those that count for this mechanism
        self._passed_over: dict[tuple[int, Identity], Refusal] = {}
        self._last_reader = self._prompted_for = ""
        self._or_password = begin.or_password and not begin.wait  # until a card has been proved
        self._patient = True  # until the time of the last `Wait` is over
        # What the person has answered, for this mechanism.
        self._asked = self._confirmed = self._rejected = False
        self._text = begin.pin
        self._pad: Ready | None = None
        self._named = ""  # the token that the prompt has named
        self._verdict = Verdict.NOTHING
        self._gained = Proved()  # it is handed over only if the whole login succeeds
        if self._or_password:
            self._wait()

    @property
    def over(self) -> bool:
        return not TABLE[self.state]

    @property
    def on_pad(self) -> bool:
        return self.state == "verifying" and self.pad_chosen(None)

    @property
    def _which_pin(self) -> str:
        return "PIN" if self.mechanism == CARD else f"{self.mechanism.name} PIN"

    def fire(self, event: str, detail: object = None) -> None:
        CHART.fire(self, event, detail)

    def review(self, readers: Iterable[Reader], no_card: Refusal) -> None:
        """React to changes in the readers. Called after every event."""
        if self.reader and self.reader.insertion != self.insertion and not self.over:
            self.fire("card_left", Refused(_removed(), pin_sent=False))
        if "card_found" in TABLE[self.state]:
            cards = [r for r in readers if r.state != "empty" and may_reach(r, self._begin)]
            self._go_on(cards, no_card)

    def heard(self, mechanism: Mechanism, success: bool, otherwise: str) -> None:
        """Take a handler's report, if it is that mechanism's turn."""
        if mechanism == self.mechanism:
            refusal = Refusal(Failure.MECHANISM_FAILED, f"The {mechanism.name} check {otherwise}.")
            self.fire("heard", None if success else refusal)

    def examined(self, outcome: Outcome) -> None:
        """Take the answer of this attempt's card."""
        self.fire({Ready: "ready", Proved: "proved", Refused: "declined"}[type(outcome)], outcome)

    def _go_on(self, cards: list[Reader], no_card: Refusal) -> None:
        step = choice.next_mechanism(self._begin, self._levels, self._done, cards)
        if (self._begin.level or 0) > len(self._levels.ladder):
            self.fire("refused", bad_setup(f"There is no level {self._begin.level}."))
        elif step is None:
            self.fire("satisfied")
        elif step in self._done:
            lost = Refusal(Failure.MECHANISM_FAILED, f"The {step.name} was lost. Try again.")
            self.fire("refused", lost)
        elif step.account:
            self.fire("handler_next", step)
        else:
            if step != self.mechanism and self._begin.pin is None:
                self._text = self._pad = None  # it was meant for another card
            self.mechanism = step
            # One that has not been read yet may turn out to count.
            counting = [c for c in cards if choice.is_unread(c) or self._levels.counts(c, step)]
            if self._begin.or_password and any(map(self._may_have_its_pin, {*cards} - {*counting})):
                no_card = Refusal(Failure.MECHANISM_FAILED, f"Insert your {step.name} too.")
                self._verdict = Verdict.PIN
            ordered = choice.in_order(counting, self._begin, self._prompted_for, self._named)
            self._choose(ordered, no_card)

    def _choose(self, cards: list[Reader], no_card: Refusal) -> None:
        self._own_cards = [card for card in cards if choice.owns(self.user, card)]
        refusals = {card: why for card in cards if (why := self._why_not(card))}
        untried = [card for card in cards if card not in refusals]
        settled = [card for card in untried if not choice.is_unread(card)]
        answered = self._text is not None or self._pad
        waits = self._patient and any(self._asked or choice.is_worth_a_delay(c) for c in untried)
        if self._or_password and not answered and not waits:
            if self._asked:  # the answer was a bare Enter, and no pinpad has turned up
                self.fire("refused", _nothing_typed())
            else:
                self.fire("ask_anyway", _most_useful(refusals))
        elif settled and choice.need_not_wait(settled[0], untried, self.user):
            self.fire("card_found", settled[0])
        elif not untried:
            self._give_up_or_wait(refusals, no_card)

    def _why_not(self, card: Reader) -> Refusal | None:
        """The reason to leave this card out, if there is one."""
        if refusal := self._passed_over.get((card.insertion, card.identity)):
            return refusal
        kind = self._entry_for(card).kind if self._text is not None else None
        if kind is Kind.PASSWORD:
            return entry.not_like_the_pin(self._begin.wait)
        # It has failed to be read, and may be stuck. Only a likely PIN is worth waiting for it.
        unreadable = card.state == "present" and not card.identity.profile
        strange = unreadable and self.user not in card.ownership.users
        if self._or_password and strange and kind is not Kind.PIN:
            return Refusal(Failure.WRONG_CARD, card.ownership.problem)
        return None

    def _give_up_or_wait(self, refusals: dict[Reader, Refusal], no_card: Refusal) -> None:
        telling = _most_useful(refusals)
        if no_card.failure is Failure.MECHANISM_FAILED:
            telling = telling or no_card
        reason = telling or next(iter(refusals.values()), no_card)
        # A card that could not be read at all is tried again once it has been.
        hopeless = any(c.identity.profile and _most_useful({c: why}) for c, why in refusals.items())
        if self._or_password:
            kind = self._entry_for(None).kind
            if reason.failure is Failure.UNAVAILABLE and kind is Kind.PIN:  # a card may be in
                self._verdict = max(self._verdict, Verdict.UNKNOWN)
            # pcscd may not have noticed yet that the card is back.
            if telling or not self._patient or kind is Kind.PASSWORD:
                self.fire("refused", reason)
        elif self._asked and self._text is not None:
            self._verdict = self._verdict if refusals else Verdict.PIN
            self.fire("refused", reason if refusals else _removed())
        elif hopeless or not self._begin.wait:
            self.fire("refused", reason)
        else:
            self.fire("wrong_card" if refusals else "no_card", reason)

    def _entry_for(self, card: Reader | None) -> Entry:
        return choice.entry_for(self._text or "", card, self._begin)

    def _may_have_its_pin(self, card: Reader) -> bool:
        typed_it = self._entry_for(card).kind is Kind.PIN if self._text else self._done
        return choice.owns(self.user, card) and bool(typed_it)

    def _wait(self) -> None:
        self._patient = True
        self._emit(effects.Wait(self.attempt, _FOR_A_PROMPT))

    # The guards of the table.

    def pad_chosen(self, _: object) -> bool:
        return bool(self._pad) or self._begin.pin == ""

    def has_text(self, _: object) -> bool:
        return self._text is not None

    def pad_forbidden(self, ready: Ready) -> bool:
        return ready.pinpad and not self.may_use_pad

    def pad_last_try(self, ready: Ready) -> bool:
        return ready.pinpad and ready.tries_left == 1

    def has_pad(self, ready: Ready) -> bool:
        return ready.pinpad

    def bare_enter(self, _: object) -> bool:
        return self._asked and self._or_password

    def would_repeat(self, _: object) -> bool:
        """Some lockers give every prompt the same text, which would cost a second card a try."""
        begin = self._begin
        return begin.service is not None and not begin.level and self._verdict is Verdict.PIN

    def delays_prompt(self, _: object) -> bool:
        return self._or_password and not self._asked

    def is_owner(self, _: object) -> bool:
        return bool(self.reader and self.reader.ownership.may_log_in(self.user))

    def may_confirm(self, refused: Refused) -> bool:
        is_pin = self._pad or self._entry_for(self.reader).kind is Kind.PIN
        return (
            refused.refusal.failure is Failure.LAST_TRY and self._begin.pin is None and bool(is_pin)
        )

    def is_final(self, refused: Refused) -> bool:
        """A PIN that was typed for the token in use must not cost the spare a try."""
        spares = [card.name for card in self._own_cards if card is not self.reader]
        spare_is_next = self._asked and self.reader in self._own_cards and spares
        unmeant = spare_is_next and self._text and self._prompted_for not in spares
        return refused.pin_sent or refused.refusal.failure in _FINAL or bool(unmeant)

    def says_yes(self, reply: str) -> bool:
        return entry.says_yes(reply, self._text or "")

    def handler_agrees(self, refusal: Refusal | None) -> bool:
        return refusal is None

    def handler_has_agreed(self, _: object) -> bool:
        return self.mechanism in self._done

    def may_be_asked(self, _: object) -> bool:
        """Some lockers show no question, and would answer it with the PIN or the password."""
        begin = self._begin
        return begin.pin is None and (begin.service is None or bool(begin.level))

    # The actions of the table.

    def lose_patience(self, _: object) -> None:
        self._patient = False

    def take_card(self, reader: Reader) -> None:
        self.reader, self.insertion, self._last_reader = reader, reader.insertion, reader.name

    def drop_card(self, _: object) -> None:
        self.reader, self.insertion, self.wants_touch = None, 0, False

    def take_pin(self, text: str) -> None:
        """Each card gets another chance. After a bare Enter, a pinpad is looked for."""
        self._text = text if text or not self._or_password else None
        self._verdict = Verdict.PASSWORD if text else Verdict.NOTHING
        self._passed_over.clear()
        if self._or_password:
            self._wait()

    def take_pad(self, ready: Ready) -> None:
        self._pad = ready

    def confirm(self, _: object) -> None:
        self._confirmed = True

    def check(self, _: object) -> None:
        patience = 0.0 if self._or_password else _FOR_A_PIN if self._begin.wait else _FOR_A_CHECK
        self._emit(effects.Check(self.attempt, self.insertion, self.user, patience))

    def verify(self, _: object) -> None:
        typed = self._entry_for(self.reader)
        job = self.attempt, self.insertion, self.user, 0 if typed.is_password else _FOR_A_PIN
        confirmed = self._confirmed or typed.confirmed
        keyring, ticket = self._begin.keyring, self._begin.ticket
        self._emit(effects.Verify(*job, confirmed, typed.text, keyring=keyring, ticket=ticket))

    def verify_on_pad(self, _: object) -> None:
        if self._pad:
            self._wording.ask_on_pad(self._which_pin, self._pad.tries_left)
        job = self.attempt, self.insertion, self.user, _FOR_A_PIN
        self._emit(effects.VerifyOnPad(*job, self._confirmed, keyring=self._begin.keyring))

    def grant(self, proof: Proved) -> None:
        assert self.reader
        before = self._gained
        self._gained = Proved(before.password or proof.password, before.ticket or proof.ticket)
        self._verdict = Verdict.PIN if self._text else self._verdict
        self.reader.fire("proved", self.user)

    def note_done(self, _: object) -> None:
        self._done = [*self._done, self.mechanism]
        self._or_password &= self.reader is None
        self._text = self._pad = None
        self._asked, self._confirmed, self._named = False, False, ""
        if self._or_password:
            self._wait()

    def judge(self, refused: Refused) -> None:
        """What this card's refusal says about the text."""
        assert self.reader
        failure, sent = refused.refusal.failure, refused.pin_sent
        if self._text:
            card, typed = self.reader, self._entry_for(self.reader)
            own = bool(card.identity.profile or card.ownership.users or card.state == "empty")
            self._verdict = max(
                self._verdict, entry.verdict_of(self._text, typed, failure, sent, own)
            )
            self._rejected |= entry.is_rejection(failure, sent)
        elif self._pad and not failure.is_the_pads:  # Cancel on the pad leads to the password
            self._verdict = Verdict.PIN

    def pass_over_card(self, refused: Refused) -> None:
        assert self.reader
        self._passed_over[self.insertion, self.reader.identity] = refused.refusal
        self._pad = None
        self.drop_card(None)

    def pass_over_pad(self, _: object) -> None:
        self.pass_over_card(Refused(not_at_the_machine(), pin_sent=False))

    def pass_over_keyboard(self, _: object) -> None:
        self.pass_over_card(Refused(_nothing_typed(), pin_sent=False))

    def take_refusal(self, refused: Refused) -> None:
        self.finish(refused.refusal)

    def refuse_stranger(self, _: object) -> None:
        self._verdict = Verdict.PIN
        self.finish(Refusal(Failure.WRONG_CARD, "This is not your card."))

    def refuse_second_card(self, _: object) -> None:
        problem = "Another card is needed too; try again with its PIN."
        self.finish(Refusal(Failure.MECHANISM_FAILED, problem))

    def refuse_question(self, _: object) -> None:
        problem = f"The {self.mechanism.name} check has a question. Run `handlerd login`."
        self.finish(Refusal(Failure.MECHANISM_FAILED, problem))

    def answer_handler(self, text: str) -> None:
        self._emit(effects.AnswerHandler(self.mechanism, self.user, text))

    def keep_last_try(self, reply: str) -> None:
        """A locker that repeats itself would give the PIN to the password module next."""
        repeats = self._text and reply.startswith(self._text)
        self._verdict = Verdict.PIN if repeats else Verdict.NOTHING
        self.finish(Refusal(Failure.CANCELLED, "The PIN was not sent."))

    def stop(self, refusal: Refusal) -> None:
        """The attempt is ended from outside, while a card may be about to get the text."""
        if self._text:
            self._verdict = max(self._verdict, Verdict.PIN if self.reader else Verdict.PASSWORD)
        self.finish(refusal)

    def finish(self, refusal: Refusal | None) -> None:
        password, shown = None, False
        if refusal:
            like_pin = bool(self._text) and self._entry_for(None).kind is Kind.PIN
            refusal, shown = self._wording.refuse(
                refusal, self._verdict, self._or_password, like_pin
            )
        else:
            self._wording.hand_over(self._gained)
        if self._text and self._verdict is Verdict.PASSWORD:
            password = self._begin.password.learned(self._text, self._rejected)
        self._emit(
            effects.Finish(self.attempt, self.user, self._last_reader, refusal, password, shown)
        )

    # The actions that speak to the person.

    def warn(self, _: object) -> None:
        """Pass on what the card's owner should know, such as that it expires soon."""
        if self.reader and self.is_owner(None):
            self._wording.notice(self.reader.ownership.problem)

    def warn_late(self, _: object) -> None:
        """For a card that was not read until after the prompt."""
        if self._begin.late_notices:
            self.warn(None)

    def explain(self, refusal: Refusal | None) -> None:
        if refusal:
            self._wording.explain(refusal, self._or_password)

    def ask_handler(self, mechanism: Mechanism) -> None:
        self.mechanism = mechanism
        self._wording.say(Ask.USE_HANDLER, f"Waiting for the {mechanism.name} check.")
        self._emit(effects.AskHandler(self.attempt, mechanism, self.user))

    def show_handlers_text(self, text: str) -> None:
        self._wording.quote(Ask.USE_HANDLER, self.mechanism.name, text)

    def ask_handlers_question(self, text: str) -> None:
        self._wording.quote(Ask.ENTER_PIN, self.mechanism.name, text)

    def ask_for_card(self, _: object) -> None:
        self._wording.say(Ask.INSERT_CARD, f"Insert your {self.mechanism.name}.")

    def ask_for_other_card(self, refusal: Refusal) -> None:
        self._wording.say(Ask.WRONG_CARD, f"{refusal} Insert your {self.mechanism.name}.")

    def ask_for_pin(self, detail: object) -> None:
        self._asked, card = True, self.reader and self.reader.ownership
        self._prompted_for = self.reader.name if self.reader else ""
        tries = detail.tries_left if isinstance(detail, Ready) else None
        name = card.name if card and len(self._own_cards) > 1 else ""
        self._named = card.owner.token if card and name else ""
        pin = card.pin or entry.Pin(may_be_long=False) if card else None
        self._wording.ask_for_pin(self._which_pin, name, tries, self._or_password, pin)

    def ask_for_confirmation(self, _: object) -> None:
        self._wording.ask_for_confirmation(typed=bool(self._text))

    def ask_for_touch(self, _: object) -> None:
        self.wants_touch = True
        self._wording.ask_for_touch()


def not_at_the_machine() -> Refusal:
    return Refusal(Failure.PAD_ABORTED, "The keypad is only for the person at this machine.")


def _most_useful(refusals: dict[Reader, Refusal]) -> Refusal | None:
    """The most useful reason to show. WRONG_CARD is the least useful, so it is left out."""
    return next((why for why in refusals.values() if why.failure != Failure.WRONG_CARD), None)


def _removed() -> Refusal:
    return Refusal(Failure.CARD_REMOVED, "The card was removed. Put it back and try again.")


def _nothing_typed() -> Refusal:
    return Refusal(Failure.INVALID_PIN, "No PIN was typed.")
