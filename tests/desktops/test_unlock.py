"""Put the card back, type the PIN, and it opens: in whatever order a person does that."""

import time

import pytest

from tests.desktops.desktop import wait_for
from tests.support.cards import PIN, WRONG_PIN
from tests.system.host import PASSWORD

CARD_ONLY_WAIT = 60


def test_card_first(alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.screenshot("prompt")
    desktop.answer(PIN)
    alice.gets_in(PIN)


def test_prompt_first(alice, desktop):
    desktop.prompt()
    alice.insert()
    desktop.answer(PIN)
    alice.gets_in(PIN)


def test_reseated_at_the_prompt_with_half_the_pin_typed(alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.type(PIN[:3])
    alice.slot.pull()
    alice.insert()
    desktop.answer(PIN[3:])
    alice.gets_in(PIN)


def test_pulled_at_the_prompt_and_then_the_password(alice, desktop):
    alice.insert()
    desktop.prompt()
    alice.slot.pull()
    desktop.answer(PASSWORD)
    alice.gets_in()


@pytest.mark.on("gnome")
def test_prompt_dismissed_many_times(alice, desktop):
    alice.insert()
    for _ in range(10):
        desktop.prompt()
        desktop.dismiss()
    desktop.prompt()
    desktop.answer(PIN)
    alice.gets_in(PIN)


def test_wrong_password_costs_no_try(alice, desktop):
    """It also shows that `wrong_passwords` sees what reaches pam_unix on this desktop."""
    alice.insert()
    desktop.prompt()
    desktop.answer("not the password")
    wait_for(lambda: alice.wrong_passwords, "pam_unix to refuse it")
    desktop.prompt_again()
    desktop.answer(PIN)
    alice.gets_in(PIN, wrong_passwords=1)


def test_wrong_pin(alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.answer(WRONG_PIN)
    wait_for(lambda: alice.card.tries_left == 2, "the card to refuse the PIN")
    time.sleep(desktop.pause)
    desktop.screenshot("wrong-pin")
    desktop.prompt_again()
    desktop.screenshot("after-wrong-pin")
    assert desktop.locked
    desktop.answer(PIN)
    alice.gets_in(WRONG_PIN, PIN)


def test_last_try(alice, desktop):
    alice.card.applet.pin.failures = 2
    alice.insert()
    desktop.prompt()
    desktop.screenshot("one-try-left")
    desktop.answer(PIN)
    desktop.second_question()
    desktop.screenshot("last-try")
    assert (alice.pins_sent, desktop.locked) == ([], True)
    if desktop.asks_twice:
        desktop.answer("yes")
    else:
        desktop.prompt_again()
        desktop.answer(f"{PIN} yes")
    alice.gets_in(PIN)


def test_card_only_after_a_bare_enter(card_only, alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.answer("")
    desktop.prompt_again()
    desktop.answer(PIN)
    alice.gets_in(PIN)


def test_card_only_after_the_wait(card_only, alice, desktop):
    desktop.prompt()
    desktop.screenshot("insert-your-card")
    desktop.expect_new_prompt()
    if not desktop.shows_prompt:
        desktop.answer(PIN)  # only this starts PAM
    time.sleep(CARD_ONLY_WAIT + 3)
    assert desktop.locked
    alice.insert()
    desktop.prompt_again()
    desktop.screenshot("after-the-wait")
    desktop.answer(PIN)
    alice.gets_in(PIN)
