"""What `handlerd session` decides: the state of the screen, and which cards it mentions."""

import pytest

from handlerd.machine.lock.session_helper import Confirmation, Effect, Saver
from handlerd.session import notices


def effects(machine, events):
    emitted = []
    model = machine(emitted.append)
    for event in events.split():
        model.fire(event)
    return " ".join(effect.name for effect in emitted)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("activated deactivated", ""),
        ("lock_requested activated is_locked deactivated", "CHECK_LOCK SET_HINT CLEAR_HINT"),
        ("activated lock_requested is_not_locked deactivated", "CHECK_LOCK"),
        ("activated lock_requested deactivated is_locked", "CHECK_LOCK"),
    ],
)
def test_hint_is_set_only_for_a_checked_lock(events, expected):
    assert effects(Saver, events) == expected


@pytest.mark.parametrize(
    ("events", "warnings"),
    [
        ("lock_requested overdue", 0),
        ("card_seen lock_requested locked overdue", 0),
        ("card_seen lock_requested overdue lock_requested overdue", 1),
        ("card_seen lock_requested overdue card_seen lock_requested overdue", 2),
    ],
)
def test_one_warning_for_each_unconfirmed_lock(events, warnings):
    assert effects(Confirmation, events).count(Effect.WARN.name) == warnings


def daemon(ownership, profile, owner="", uses_a_card=False, own_card_in=False):
    return {
        "Readers": {"r": {"profile": profile}},
        "Cards": {"r": {"ownership": ownership, "problem": "A problem."}},
        "Owners": {
            "r": {owner: False} if owner else {},
            "s": {"alice": True} if own_card_in else {},
        },
        "Losses": {"alice": []} if uses_a_card else {},
    }


@pytest.mark.parametrize(
    ("properties", "mentioned"),
    [
        (daemon("known", "piv", "alice"), True),
        (daemon("known", "piv", "bob"), False),
        (daemon("presumed", "", "alice"), False),
        (daemon("nobodys", "piv"), True),
        (daemon("nobodys", "piv", own_card_in=True), False),
        (daemon("nobodys", "", uses_a_card=True), False),
        (daemon("unread", ""), False),
        (daemon("unread", "", uses_a_card=True), True),
        ({}, False),
    ],
)
def test_which_cards_are_mentioned(properties, mentioned):
    assert bool(notices.Notices("alice").take(properties, "r")) == mentioned


@pytest.mark.parametrize("uses_a_card", [True, False])
def test_only_someone_who_uses_a_card_is_reminded_and_only_daily(monkeypatch, uses_a_card):
    alice, shown = notices.Notices("alice"), []
    for hour in (0, 23, 25):
        monkeypatch.setattr(notices, "now", lambda hour=hour: hour * 3600 * 10**6)
        shown.append(bool(alice.take(daemon("nobodys", "piv", uses_a_card=uses_a_card), "r")))
    assert shown == [True, False, uses_a_card]
