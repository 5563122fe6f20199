"""How the machine chooses among cards, and what it does after a gap or a fault."""

import pytest

from handlerd.errors import Failure, Refusal
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.events import Identity, Reason, Slot
from handlerd.machine.login.access import owners_of, with_its_rights
from handlerd.machine.presence.reader import Reader

ALICE, BOB = Identity("piv", "a", "alice"), Identity("piv", "b", "bob")
ANONYMOUS = Identity("enroller")


def core_with(*identities, counter=1):
    """Readers "1", "2"... whose insertions have those numbers. None is still being read."""
    core = Core({})
    core.handle(events.Observed({str(n + 1): Slot(True, counter) for n in range(len(identities))}))
    for number, identity in enumerate(identities, 1):
        if identity:
            core.handle(events.Identified(number, identity))
    return core


def refuse(core, insertion, failure, pin_sent=False):
    refused = events.Refused(Refusal(failure, "No."), pin_sent)
    (effect,) = core.handle(events.Examined(1, insertion, refused))
    return effect


def test_own_card_is_tried_first_and_the_most_telling_refusal_is_given():
    core = core_with(BOB, ALICE)
    assert core.handle(events.Begin(1, "alice", "pin"))[0].insertion == 2
    assert refuse(core, 2, Failure.EXPIRED).insertion == 1
    assert refuse(core, 1, Failure.WRONG_CARD).refusal.failure is Failure.EXPIRED


@pytest.mark.parametrize("failure", [Failure.WRONG_PIN, Failure.WRONG_CARD, Failure.BLOCKED])
def test_pin_that_reached_one_card_goes_to_no_other(failure):
    core = core_with(ANONYMOUS, ANONYMOUS)
    core.handle(events.Begin(1, "alice", "pin"))
    assert refuse(core, 2, failure, pin_sent=True).refusal.failure is failure


def test_anonymous_card_gets_no_pin_beside_an_own_card():
    core = core_with(ALICE, ANONYMOUS)
    core.handle(events.Begin(1, "alice", "pin"))
    assert refuse(core, 1, Failure.CARD_BUSY).refusal.failure is Failure.CARD_BUSY


def test_pin_that_one_card_was_not_given_goes_to_the_next():
    core = core_with(ALICE, BOB)
    core.handle(events.Begin(1, "alice"))
    core.handle(events.Examined(1, 1, events.Ready(1)))
    core.handle(events.PinEntered(1, "pin"))
    assert refuse(core, 1, Failure.LAST_TRY).ask is effects.Ask.LAST_TRY
    assert core.handle(events.Confirmed(1)) == [effects.Verify(1, 1, "alice", 0, True, "pin")]
    assert refuse(core, 1, Failure.BLOCKED) == effects.Verify(1, 2, "alice", 0, True, "pin")


def test_anonymous_card_is_not_tried_while_another_is_still_being_read():
    core = core_with(ANONYMOUS, None)
    assert core.handle(events.Begin(1, "alice", "pin")) == []
    assert core.handle(events.Identified(2, ALICE))[-1].insertion == 2


@pytest.mark.parametrize(
    ("identity", "failure", "expected"),
    [
        (ALICE, Failure.EXPIRED, effects.Finish),
        (ANONYMOUS, Failure.CARD_BUSY, effects.Finish),
        (BOB, Failure.WRONG_CARD, effects.Prompt),
        (Identity(), Failure.CARD_BUSY, effects.Prompt),
    ],
)
def test_waiting_goes_on_only_while_something_can_come_of_it(identity, failure, expected):
    core = core_with(identity)
    core.handle(events.Begin(1, "alice", wait=True))
    assert isinstance(refuse(core, 1, failure), expected)


def test_proof_of_a_card_unenrolled_meanwhile_is_refused():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice", "pin"))
    core.handle(events.Identified(1, Identity("piv", "a")))
    (finish,) = core.handle(events.Examined(1, 1, events.Proved()))
    assert finish.refusal.failure is Failure.WRONG_CARD


def test_proof_without_a_pin_is_ignored():
    core = core_with(ALICE)
    core.handle(events.Begin(1, "alice"))
    assert core.handle(events.Examined(1, 1, events.Proved())) == []


def test_counter_that_wraps_is_a_reinsertion():
    core = core_with(ALICE, counter=0xFFFF)
    produced = core.handle(events.Observed({"1": Slot(True, 1)}))
    assert produced[0] == effects.Unauthenticated("alice", "1", Reason.REINSERTED)


@pytest.mark.parametrize(("counter", "reported"), [(0, True), (5, False)])
def test_only_a_counter_that_counts_vouches_for_a_gap(counter, reported):
    loss = effects.Unauthenticated("alice", "1", Reason.UNWATCHED)
    core = core_with(ALICE, counter=counter)
    restarted = Core(core.watched())
    assert (loss in core.handle(events.Stalled())) == reported
    assert (loss in restarted.handle(events.Observed({"1": Slot(True, counter)}))) == reported


def test_fault_in_the_middle_of_a_removal_loses_no_other_removal(monkeypatch):
    core = core_with(ALICE, BOB)
    core.handle(events.Begin(1, "alice"))
    monkeypatch.setattr(Reader, "report_loss", lambda *_: 1 / 0)
    produced = core.handle(events.Observed({"1": Slot(False, 2), "2": Slot(False, 2)}))
    losses = [(e.user, e.reason) for e in produced if isinstance(e, effects.Unauthenticated)]
    assert losses == [("alice", Reason.INTERNAL_ERROR), ("bob", Reason.INTERNAL_ERROR)]
    assert produced[-2].refusal.failure is Failure.INTERNAL
    assert isinstance(produced[-1], effects.Fault)


def test_no_event_or_effect_shows_a_pin():
    carriers = (events.Begin(1, "a", "7777"), events.PinEntered(1, "7777"))
    assert "7777" not in repr((*carriers, effects.Verify(1, 1, "a", 0, False, "7777")))


@pytest.mark.parametrize(
    ("event", "where", "reason"),
    [
        (events.Revoked(1), "1", Reason.REVOKED),
        (events.Deauthenticate("alice"), "", Reason.REQUESTED),
    ],
)
def test_card_that_is_back_after_an_excused_pull_can_still_be_lost(event, where, reason):
    core = core_with(ALICE)
    core.handle(events.Excused("alice", True))
    assert core.handle(event) == [effects.Unauthenticated("alice", where, reason)]
    assert core.handle(event) == []


def test_interruption_of_gpg_is_passed_on_and_changes_nothing():
    told = core_with(ALICE).handle(events.OpenPgpInterrupted("1"))
    assert told == [effects.OpenPgpInterrupted("1")]


def test_prompt_does_not_wait_for_a_card_that_a_module_is_reading():
    core = core_with(None)
    assert core.handle(events.Begin(1, "alice", or_password=True)) == [effects.Wait(1, 0.5)]
    assert core.handle(events.ReadsSlowly(1))[-1].ask is effects.Ask.ENTER_PIN
    core.handle(events.PinEntered(1, "123456"))
    assert isinstance(core.handle(events.Identified(1, ALICE))[-1], effects.Verify)


def test_password_and_ticket_are_handed_over_only_after_a_success():
    core = core_with(ALICE)
    job = core.handle(events.Begin(1, "alice", "123456", keyring=True, ticket=True))[0]
    produced = core.handle(events.Examined(1, 1, events.Proved(b"secret", "grant")))
    prompts = [(e.ask, e.text) for e in produced if isinstance(e, effects.Prompt)]
    assert (job.keyring, job.ticket) == (True, True)
    assert prompts == [("password", b"secret".hex()), ("ticket", "grant")]
    assert "secret" not in repr(produced) + repr(events.Proved(b"secret"))
    core.handle(events.Begin(2, "bob", "123456", keyring=True))
    produced = core.handle(events.Examined(2, 1, events.Proved(b"secret")))
    assert not any(isinstance(effect, effects.Prompt) for effect in produced)


def test_owners_are_named_once_every_card_has_been_read():
    assert owners_of(core_with(ALICE, None).readers.values()) is None
    assert owners_of(core_with(BOB, ANONYMOUS, ALICE, BOB).readers.values()) == ["bob", "alice"]


@pytest.mark.parametrize(
    ("service", "uid", "rights"),
    [
        ("gdm-password", 0, (True, True)),
        ("login", 1000, (False, True)),
        ("kde", 0, (False, True)),
        ("sudo", 0, (False, False)),
        (None, 0, (False, False)),
    ],
)
def test_who_gets_the_password_and_a_ticket(service, uid, rights):
    begin = with_its_rights(events.Begin(1, "a", service=service, keyring=True, ticket=True), uid)
    assert (begin.keyring, begin.ticket) == rights
