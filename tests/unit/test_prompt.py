"""The prompt that takes the PIN or the password, and who gets a pinpad."""

from dataclasses import replace

import pytest

from handlerd.errors import Failure, Refusal
from handlerd.machine import effects, events
from handlerd.machine.events import Identity, Slot
from handlerd.machine.login.entry import Pin, Shape
from handlerd.mechanism import CARD, Mechanism
from handlerd.text import pin_prompt
from tests.unit.test_core import ALICE, ANONYMOUS, BOB, core_with


def begin(core, attempt=1, user="alice", **options):
    return core.handle(events.Begin(attempt, user, or_password=True, **options))


def at_the_prompt(*cards, **options):
    core = core_with(*cards)
    begin(core, **options)
    core.handle(events.Waited(1))
    assert core.logins[1].state == "waiting_for_pin"
    return core


def answer(core, outcome, insertion=1, attempt=1):
    if isinstance(outcome, Failure):
        outcome = events.Refused(Refusal(outcome, "No."), outcome is Failure.WRONG_PIN)
    return core.handle(events.Examined(attempt, insertion, outcome))


def asked(produced):
    return [effect.ask for effect in produced if isinstance(effect, effects.Prompt)]


def test_prompt_comes_at_once_without_a_card_and_explains_a_bad_one():
    assert asked(begin(core_with())) == ["enter-pin"]
    begin(core := core_with(ALICE))
    assert asked(answer(core, Failure.BLOCKED)) == ["notice", "enter-pin"]


@pytest.mark.parametrize(("tries", "notices"), [(3, 0), (2, 1), (1, 1)])
def test_few_tries_are_also_given_as_a_notice(tries, notices):
    begin(core := core_with(ALICE), late_notices=True)
    assert asked(answer(core, events.Ready(tries))) == ["notice"] * notices + ["enter-pin"]


def test_prompt_in_sudo_looks_like_sudos_own():
    begin(core := core_with(ALICE), service="sudo")
    assert answer(core, events.Ready(3))[-1].text == "[sudo] PIN or password for alice:"


def test_wait_for_a_touch_is_known_until_the_card_answers():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice", "123456"))
    assert core.waiting_for_touch() == []
    core.handle(events.TouchWanted(1))
    assert core.waiting_for_touch() == ["1"]
    answer(core, events.Proved())
    assert core.waiting_for_touch() == []


@pytest.mark.parametrize("which", ["PIN", "token PIN", "a very long name of a badge PIN"])
def test_no_prompt_is_cut_off(which):
    prompts = [pin_prompt(n, which, either) for n in (None, 1, 2, 15) for either in (True, False)]
    assert max(map(len, prompts)) < 30


def test_digits_wait_a_moment_for_a_card_that_pcscd_has_not_noticed_yet():
    core = at_the_prompt()
    assert core.handle(events.PinEntered(1, "123456")) == [effects.Wait(1, 0.5)]
    core.handle(events.Observed({"1": Slot(True, 1)}))
    assert core.handle(events.Identified(1, ALICE))[-1].pin == "123456"
    core = at_the_prompt()
    core.handle(events.PinEntered(1, "123456"))
    assert core.handle(events.Waited(1))[0].refusal.failure is Failure.NO_CARD


DIGITS, LETTERS, UNKNOWN = Pin(Shape(False, 6)), Pin(Shape(True, 7)), Pin()


@pytest.mark.parametrize(
    ("card", "pins", "failure"),
    [
        (ALICE, {"a": DIGITS, "other": LETTERS}, Failure.INVALID_PIN),
        (ALICE, {"a": LETTERS}, Failure.WRONG_PIN),
        (ALICE, {"a": UNKNOWN}, Failure.MAYBE_PASSWORD),
        (ANONYMOUS, {"a": DIGITS}, Failure.INVALID_PIN),
        (ANONYMOUS, {"a": DIGITS, "other": LETTERS}, Failure.WRONG_PIN),
        (ANONYMOUS, {}, Failure.MAYBE_PASSWORD),
    ],
)
def test_text_with_letters_goes_by_what_is_known_of_the_pin(card, pins, failure):
    core = at_the_prompt(replace(card, token=card.fingerprint), pins=pins)
    produced = core.handle(events.PinEntered(1, "letters")) + answer(core, Failure.WRONG_PIN)
    assert produced[-1].refusal.failure is failure


def test_unreadable_card_of_nobody_is_waited_for_only_by_a_likely_pin():
    for text, last in (("letters", effects.Finish), ("123456", effects.Examine)):
        core = core_with(None)
        core.handle(events.Unreadable(1, "Stuck."))
        assert asked(begin(core)) == ["enter-pin"]
        produced = core.handle(events.PinEntered(1, text)) + core.handle(events.Waited(1))
        assert isinstance(produced[-1], last)


def test_bare_enter_finds_a_pinpad_or_ends_the_attempt():
    for pinpad in (True, False):
        core = at_the_prompt(ALICE)
        core.handle(events.PinEntered(1, ""))
        last = answer(core, events.Ready(3, pinpad))[-1]
        assert (
            isinstance(last, effects.VerifyOnPad)
            if pinpad
            else last.refusal.failure is Failure.INVALID_PIN
        )


def test_pin_goes_to_the_card_that_the_prompt_was_for():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice"))
    answer(core, events.Ready(3))
    core.handle(events.Observed({"1": Slot(True, 1), "2": Slot(True, 1)}))
    core.handle(events.Identified(2, Identity("piv", "spare", "alice")))
    assert core.handle(events.PinEntered(1, "123456"))[0].insertion == 1


def test_handler_does_not_use_up_the_prompt_for_the_password():
    core, sensor = core_with(ALICE), Mechanism("sensor", account="sensor")
    core.handle(events.Configured(((sensor,), (CARD,))))
    begin(core)
    core.handle(events.Waited(1))
    assert isinstance(core.handle(events.Reported(sensor, "alice", True))[-1], effects.Examine)
    assert answer(core, events.Ready(3))[0].text == "PIN or password:"


def test_touch_is_not_asked_of_a_caller_without_prompts():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice", "123456"))
    assert core.handle(events.TouchWanted(1)) == []


@pytest.mark.parametrize(
    ("card", "user", "pinpad", "left"),
    [
        (ALICE, "alice", True, set()),
        (Identity("piv", "a", "alice", ("admin",)), "admin", True, set()),
        (ALICE, "alice", False, {1}),
        (ALICE, BOB.user, True, {1, 2}),
    ],
)
def test_rivals_for_a_pinpad_void_each_other(card, user, pinpad, left):
    begin(core := core_with(card))
    answer(core, events.Ready(3, pinpad=True))
    begin(core, 2, user, pinpad=pinpad)
    assert set(core.logins) == left


def test_pinpad_is_refused_to_a_caller_who_is_not_at_the_machine():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice", wait=True, pinpad=False))
    assert answer(core, events.Ready(3, pinpad=True))[0].refusal.failure is Failure.PAD_ABORTED


def test_pinpad_of_a_card_that_is_passed_over_is_not_used_for_the_next():
    begin(core := core_with(BOB, ALICE))
    answer(core, events.Ready(3, pinpad=True), 2)
    assert answer(core, Failure.BLOCKED, 2) == [effects.Check(1, 1, "alice", 0)]


def test_pin_of_a_card_that_does_not_count_here_is_not_taken_for_a_password():
    core = core_with(ALICE)
    core.handle(events.Configured(((Mechanism("token", reader="elsewhere"),),)))
    begin(core)
    assert core.handle(events.PinEntered(1, "123456"))[-1].refusal.failure == "MechanismFailed"


def test_pin_without_a_card_ends_an_attempt_that_takes_no_password():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice", wait=True))
    answer(core, events.Ready(3))
    assert not any(isinstance(e, effects.Finish) for e in core.handle(events.Observed({})))
    assert core.handle(events.PinEntered(1, "123456"))[0].refusal.failure is Failure.CARD_REMOVED


def test_text_that_the_card_has_accepted_is_never_offered_as_the_password():
    core = at_the_prompt(ALICE)
    core.handle(events.PinEntered(1, "letters"))
    untouched = events.Refused(Refusal(Failure.NOT_TOUCHED, "No."), pin_sent=True)
    assert answer(core, untouched)[0].refusal.failure is Failure.NOT_TOUCHED


def test_busy_card_of_an_unknown_owner_leaves_the_way_to_the_password_open():
    core = core_with(None)
    core.handle(events.Unreadable(1, "Busy."))
    begin(core)
    core.handle(events.PinEntered(1, "123456"))
    assert answer(core, Failure.CARD_BUSY)[0].refusal.failure is Failure.UNAVAILABLE


@pytest.mark.parametrize(
    ("text", "sent"), [("twelve bytes", True), ("thirteen bytes", False), ("123456", False)]
)
def test_long_pin_is_told_from_a_password_by_its_length(text, sent):
    begin(core := core_with(ALICE), pins={"a": Pin(Shape(True, 12))})
    assert asked(answer(core, events.Ready(3))) == ["long-pin", "enter-pin"]
    assert isinstance(core.handle(events.PinEntered(1, text))[-1], effects.Examine) == sent


@pytest.mark.parametrize(
    ("failure", "wait", "step"),
    [
        (Failure.REVOKED, False, "No. Use your password."),
        (Failure.REVOKED, True, "No. Ask your administrator."),
        (Failure.CARD_ERROR, False, "No. Take it out and put it back."),
    ],
)
def test_failure_at_a_lock_screen_says_what_to_do_next(failure, wait, step):
    begin(core := core_with(ALICE), wait=wait)
    answer(core, events.Ready(3))
    core.handle(events.PinEntered(1, "123456"))
    refusal = answer(core, events.Refused(Refusal(failure, "No."), pin_sent=True))[0].refusal
    assert (refusal.failure, str(refusal)) == (failure, step)


def verdict(produced):
    return next(e.text for e in produced if getattr(e, "ask", "") == "verdict")


def test_pin_of_the_inserted_token_counts_and_not_that_of_the_spare():
    core = at_the_prompt(ALICE, pins={"spare": LETTERS}, service="kde")
    core.handle(events.PinKnown(1, DIGITS))
    assert verdict(core.handle(events.PinEntered(1, "letters"))) == "password"


def test_digits_are_unknown_while_pcscd_is_down():
    core = at_the_prompt(ALICE, service="kde")
    core.handle(events.Blinded(events.Reason.PCSCD_LOST))
    core.handle(events.PinEntered(1, "123456"))
    assert verdict(core.handle(events.Waited(1))) == "unknown"


def test_refused_text_that_ends_in_yes_may_be_the_password():
    core = at_the_prompt(ALICE, service="kde")
    core.handle(events.PinEntered(1, "123456 yes"))
    assert verdict(answer(core, Failure.WRONG_PIN)) == "password"


@pytest.mark.parametrize(("service", "word"), [("kde", "blocked"), ("gdm-password", "pin")])
def test_gnome_is_never_told_that_the_tries_are_used_up(service, word):
    core = at_the_prompt(ALICE, service=service)
    core.handle(events.PinEntered(1, "123456"))
    assert verdict(answer(core, Failure.BLOCKED)) == word


@pytest.mark.parametrize(("failure", "said"), [(Failure.NOT_TOUCHED, 1), (Failure.NO_CARD, 0)])
def test_last_failure_is_said_again_while_it_is_true(failure, said):
    begin(core := core_with(ALICE), last_failure=Refusal(failure, "No."))
    assert asked(answer(core, events.Ready(3))) == ["notice"] * said + ["enter-pin"]


def test_late_answer_of_an_earlier_card_is_ignored():
    begin(core := core_with(BOB, ALICE))
    assert answer(core, events.Proved(), insertion=1) == []


def test_pin_waits_for_the_token_in_use_while_it_is_read_again_after_a_sleep():
    daily, spare = (Identity("piv", name, "alice", token=name) for name in ("daily", "spare"))
    core = core_with(daily, spare)
    core.handle(events.Blinded(events.Reason.SLEEP))
    core.handle(events.Observed({"1": Slot(True, 1), "2": Slot(True, 1)}))
    core.handle(events.Identified(4, spare))
    assert core.handle(events.Begin(1, "alice", "123456", last_used="daily")) == []
    assert core.handle(events.Identified(3, daily))[-1].insertion == 3


def test_pin_from_a_pinpad_has_digits_and_no_known_length():
    assert (Shape.of_pin(""), Shape.of_pin("12345a")) == (Shape(False, 0), Shape(True, 6))
