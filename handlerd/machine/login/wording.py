"""What a login says to its caller. A caller that names its PAM service only shows it."""

from collections.abc import Callable

from handlerd.errors import Failure, Refusal
from handlerd.machine import effects
from handlerd.machine.effects import Ask
from handlerd.machine.events import Begin, Proved
from handlerd.machine.login.advice import with_next_step
from handlerd.machine.login.entry import SHORT_PIN, Pin, Verdict
from handlerd.text import LAST_TRY, pad_prompt, pin_prompt, printable, tries_notice

# GNOME replaces our last message with its own, and disables its field after PAM_MAXTRIES.
GNOME = "gdm-password"
_SUDO = ("sudo", "sudo-i")
# After these, a released PAM module takes the text for the password.
_NO_PIN = (Failure.INVALID_PIN, Failure.NO_CARD, Failure.WRONG_CARD)
_NO_CARD = (Failure.NO_CARD, Failure.WRONG_CARD, Failure.UNAVAILABLE)


class Wording:
    def __init__(self, begin: Begin, emit: Callable[[effects.Effect], None]) -> None:
        self._begin = begin
        self._emit = emit
        self._said: set[str] = set()

    def say(self, ask: Ask, text: str, tries_left: int | None = None) -> None:
        self._emit(effects.Prompt(self._begin.attempt, ask, text, tries_left))

    def quote(self, ask: Ask, speaker: str, text: str) -> None:
        self._emit(effects.Prompt(self._begin.attempt, ask, f"{speaker}: {text}", is_quote=True))

    def notice(self, text: str, tries_left: int | None = None) -> None:
        """Each is given once in an attempt."""
        if text and text not in self._said:
            self._said.add(text)
            self.say(Ask.NOTICE, text, tries_left)

    def explain(self, refusal: Refusal, password_works: bool) -> None:
        self.notice(str(self._with_advice(refusal, password_works)))

    def ask_for_pin(
        self, which: str, token: str, tries: int | None, or_password: bool, pin: Pin | None
    ) -> None:
        """`token` is the name of the card, if the person has several in."""
        begin = self._begin
        if begin.late_notices:  # KDE shows no prompt
            self.notice(token and f"The PIN goes to {token}.")
            self.notice(tries_notice(tries), tries)
        if (failed := begin.last_failure) and tries != 1:
            self.notice("" if pin and failed.failure in _NO_CARD else str(failed))
        pins = [*begin.pins.values(), *filter(None, [pin])]
        if begin.or_password and begin.service is None and any(map(_may_be_long, pins)):
            self.say(Ask.LONG_PIN, "")
        prompt = pin_prompt(tries, f"{token} PIN" if token else which, or_password)
        if begin.service in _SUDO:  # as sudo's own, which people and programs look for
            prompt = f"[sudo] {prompt.removesuffix(':')} for {printable(begin.user)}:"
        self.say(Ask.ENTER_PIN, prompt, tries)

    def ask_on_pad(self, which: str, tries: int | None) -> None:
        self.say(Ask.USE_PINPAD, pad_prompt(tries, f"the {which}"), tries)

    def ask_for_confirmation(self, typed: bool) -> None:
        if self._begin.service is None:
            self.say(Ask.LAST_TRY, LAST_TRY, 1)
            return
        how = "Type yes. If you cannot, start again with the PIN, a space and yes."
        self.notice(LAST_TRY)
        self.notice(how if typed else "Type yes to go on.")
        # Hidden like a PIN: only then does KDE give the field the keyboard again.
        self.say(Ask.ENTER_PIN, "Last try. Type yes to send:", 1)

    def ask_for_touch(self) -> None:
        # The first release's PAM module takes any new prompt for a wait, which may be over.
        if self._begin.pin is None and (self._begin.late_notices or not self._begin.wait):
            self.say(Ask.TOUCH, "Touch the key.")

    def hand_over(self, gained: Proved) -> None:
        for ask, text in ((Ask.PASSWORD, gained.password.hex()), (Ask.TICKET, gained.ticket)):
            if text:
                self.say(ask, text)

    def refuse(
        self, refusal: Refusal, verdict: Verdict, password_works: bool, like_pin: bool
    ) -> tuple[Refusal, bool]:
        """Returns the refusal for the caller, and whether it has been shown."""
        begin, failure = self._begin, refusal.failure
        refusal = self._with_advice(refusal, password_works)
        if begin.service is None:
            return _renamed(refusal, verdict) if begin.or_password else refusal, False
        # Somebody who means to use the password need not hear that it is no PIN.
        as_meant = verdict <= Verdict.PASSWORD and failure in (*_NO_CARD, Failure.INVALID_PIN)
        quiet = as_meant and not (begin.wait or begin.level or (like_pin and failure in _NO_CARD))
        quiet |= failure is Failure.LAST_TRY  # the prompt has said how to use it
        if not quiet:
            self.say(Ask.NOTICE, str(refusal))
        word = verdict.name.lower()
        if failure is Failure.BLOCKED and verdict in (Verdict.NOTHING, Verdict.PIN):
            word = "pin" if begin.service == GNOME else "blocked"
        self.say(Ask.VERDICT, word)
        return refusal, not quiet

    def _with_advice(self, refusal: Refusal, password_works: bool) -> Refusal:
        """For the PAM module. Other callers show a failure in their own way."""
        return with_next_step(refusal, password_works) if self._begin.or_password else refusal


def _may_be_long(pin: Pin) -> bool:
    return pin.shape.length > SHORT_PIN if pin.shape else pin.may_be_long


def _renamed(refusal: Refusal, verdict: Verdict) -> Refusal:
    """A caller that gets no verdict goes by the name of the error."""
    if verdict is Verdict.NOTHING or (verdict is Verdict.PASSWORD) == (refusal.failure in _NO_PIN):
        name = Failure.UNAVAILABLE if verdict is Verdict.UNKNOWN else refusal.failure
    else:
        names = {Verdict.PASSWORD: Failure.MAYBE_PASSWORD, Verdict.UNKNOWN: Failure.UNAVAILABLE}
        name = names.get(verdict, Failure.UNTRUSTED)
    return Refusal(name, str(refusal), refusal.tries_left)
