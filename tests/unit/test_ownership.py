"""Rule 8: "could not tell" is never "nobody's", and a presumption can only lock."""

import pytest

from handlerd.errors import Failure
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.effects import Step
from handlerd.machine.events import Identity, Reason, Slot
from handlerd.machine.presence.history import MAX_CARDS, model_of

ALICE, BOB = Identity("piv", "a", "alice"), Identity("piv", "b", "bob")
SPARE, STRANGER = Identity("piv", "s", "alice"), Identity("piv", "x")
SHARED = Identity("piv", "a", "alice", ("alice-admin",))
LEFT, RIGHT = "Maker Reader (0001) 00 00", "Maker Reader (0002) 01 00"


class Desk:
    def __init__(self, history=()):
        self.core, self.slots = Core({}, history), {}

    def insert(self, reader=LEFT, atr=b"key", counter=None):
        before = self.slots.get(reader, Slot(False, 0)).counter
        self.slots[reader] = Slot(True, before + 1 if counter is None else counter, atr)
        return self.observe()

    def observe(self):
        return self.core.handle(events.Observed(dict(self.slots)))

    def tell(self, kind, *details, reader=LEFT, **named):
        return self.core.handle(kind(self.core.readers[reader].insertion, *details, **named))

    def read(self, identity, reader=LEFT, **how):
        self.insert(reader, **how)
        return self.tell(events.Identified, identity, reader=reader)

    def pull(self, reader=LEFT):
        """Whom that locks."""
        self.slots[reader] = Slot(False, self.slots[reader].counter + 1)
        return [e.user for e in self.observe() if isinstance(e, effects.Unauthenticated) and e.user]

    def log_in(self, user="alice", **options):
        (job,) = self.core.handle(events.Begin(1, user, "pin", **options))
        return self.core.handle(events.Examined(1, job.insertion, events.Proved()))


@pytest.fixture
def desk():
    """Alice's card has been in the left reader."""
    desk = Desk()
    desk.read(ALICE)
    desk.pull()
    return desk


@pytest.mark.parametrize(
    ("reader", "atr", "locked"),
    [
        (LEFT, b"key", ["alice"]),
        (RIGHT, b"key", ["alice"]),
        (LEFT, b"sim", []),
        ("Other", b"key", []),
    ],
)
def test_new_card_is_presumed_from_its_atr_and_the_model_of_its_reader(desk, reader, atr, locked):
    rebooted = Desk(desk.core.history.cards)
    rebooted.insert(reader, atr)
    rebooted.tell(events.Unreadable, "Busy.", reader=reader)
    assert rebooted.pull(reader) == locked


def test_model_leaves_out_the_serial_and_the_numbers_only():
    assert model_of("Yubico YubiKey (FIPS) [CCID] (é12) 0A 00") == "Yubico YubiKey (FIPS) [CCID]"


def test_presumption_goes_to_every_earlier_owner_and_a_stranger_does_not_end_it(desk):
    for identity in (BOB, STRANGER):
        desk.read(identity)
        assert desk.pull() == list(identity.users)
    desk.insert()
    assert desk.pull() == ["bob", "alice"]


@pytest.mark.parametrize("own_card_first", [True, False])
def test_nothing_is_presumed_for_someone_whose_card_is_elsewhere(desk, own_card_first):
    steps = [lambda: desk.read(SPARE, RIGHT), desk.insert]
    for step in steps if own_card_first else reversed(steps):
        step()
    assert desk.pull() == []


GAPS = {
    "sleep": lambda desk: desk.core.handle(events.Blinded(Reason.SLEEP)),
    "pcscd": lambda desk: desk.core.handle(events.Blinded(Reason.PCSCD_LOST)),
    "fault": lambda desk: desk.core.handle(events.Failed(Exception())),
    "stall": lambda desk: desk.core.handle(events.Stalled()),
    "doubt": lambda desk: desk.tell(events.Doubted),
    "restart": lambda desk: setattr(desk, "core", Core(desk.core.watched())),
}


@pytest.mark.parametrize("counter", [0, 5])
@pytest.mark.parametrize("gap", GAPS)
def test_unreadable_card_keeps_its_owner_even_beside_their_other_card(gap, counter):
    desk = Desk()
    desk.read(ALICE, counter=counter)
    desk.read(SPARE, RIGHT)
    desk.read(BOB, "Maker Reader 02 00")
    for _ in range(2):
        GAPS[gap](desk)
        desk.observe()
        desk.tell(events.Identified, SPARE, reader=RIGHT)
        desk.tell(events.Unreadable, "Busy.")
    assert desk.pull() == ["alice"]


def test_kept_owner_is_dropped_when_that_very_card_shows_up_elsewhere():
    desk = Desk()
    desk.read(ALICE, counter=0)
    GAPS["sleep"](desk)
    desk.read(ALICE, RIGHT)
    assert desk.pull() == []


def test_another_kind_of_token_after_a_sleep_is_not_the_old_one():
    desk = Desk()
    desk.read(ALICE, counter=0)
    GAPS["sleep"](desk)
    desk.insert(atr=b"sim", counter=0)
    assert desk.pull() == []


def test_only_a_card_that_was_read_is_handed_on_as_known_in_a_restart():
    desk = Desk()
    desk.read(ALICE)
    GAPS["restart"](desk)
    assert desk.observe()[0].known == ALICE
    GAPS["restart"](desk)
    assert desk.observe()[0].known == Identity()


@pytest.mark.parametrize(
    ("card", "named", "locked"),
    [("a", (), ["alice"]), ("x", (), []), ("x", ("carol",), ["carol"]), ("x", None, ["alice"])],
)
def test_failed_lookup_falls_back_on_the_history_and_then_on_the_rule(desk, card, named, locked):
    desk.insert()
    retry, _ = desk.tell(events.LookupFailed, Identity("piv", card), "Down.", named)
    assert retry.step is Step.LOOK_UP
    step = Step.LOOK_UP if locked else Step.READ
    assert desk.tell(events.Unreadable, "Busy.") == [effects.Retry(2, 0.1, step)]
    assert desk.pull() == locked


def test_presumed_card_cannot_log_in(desk):
    desk.insert()
    desk.tell(events.LookupFailed, Identity("piv", "a"), "Down.", ("alice",))
    (finish,) = desk.log_in()
    assert (finish.refusal.failure, desk.core.is_authenticated("alice")) == (Failure.WRONG_CARD, 0)


def test_unenrolled_card_is_presumed_no_more(desk):
    desk.read(Identity("piv", "a"))
    desk.pull()
    desk.insert()
    assert desk.pull() == []


def test_account_without_cards_is_presumed_no_more(desk):
    desk.read(BOB, RIGHT, atr=b"badge")
    desk.insert()
    GAPS["sleep"](desk)
    desk.core.handle(events.Disowned(["bob"]))
    desk.observe()
    desk.tell(events.Identified, STRANGER, reader=RIGHT)
    desk.core.handle(events.Disowned(["bob"]))
    assert desk.core.readers[LEFT].identity.user == "alice"
    desk.core.handle(events.Disowned(["alice"]))
    assert (desk.pull(), desk.core.history.cards) == ([], [])


def test_history_keeps_the_latest_cards_only(desk):
    for number in range(MAX_CARDS + 5):
        desk.read(Identity("piv", str(number), "bob"))
    assert [len(desk.core.history.cards), desk.core.history.users()] == [MAX_CARDS, {"bob"}]


def test_retries_slow_down_and_never_end(desk):
    desk.insert()
    delays = [desk.tell(events.Unreadable, "Busy.")[0].delay for _ in range(200)]
    assert (delays[0], delays[-1], sorted(delays)) == (0.1, 30, delays)


def test_card_is_reset_once_and_only_for_transmit_errors_in_a_row(desk):
    def step(**how):
        return desk.tell(events.Unreadable, "No.", **how)[0].step

    desk.insert()
    assert [step(transmit_error=n % 2 == 0) for n in range(4)] == [Step.READ] * 4
    assert [step(transmit_error=True) for _ in range(3)] == [Step.READ, Step.RESET, Step.RESET]
    assert step(transmit_error=True, was_reset=True) is Step.READ
    assert step(transmit_error=True) is Step.READ


def test_card_of_two_accounts_authenticates_one_and_locks_both():
    desk = Desk()
    assert [e.user for e in desk.read(SHARED)] == ["alice", "alice-admin"]
    desk.log_in("alice-admin")
    assert [desk.core.is_authenticated(user) for user in SHARED.users] == [False, True]
    assert desk.core.levels.everyone() == {"alice-admin": 1}
    desk.log_in("alice")
    loss, _ = desk.tell(events.Identified, ALICE)
    assert loss == effects.Unauthenticated("alice-admin", LEFT, Reason.UNENROLLED)
    assert desk.core.is_authenticated("alice")
    desk.tell(events.Identified, SHARED)
    assert desk.pull() == ["alice", "alice-admin"]


def test_warning_comes_once_before_the_pin():
    desk = Desk()
    desk.insert()
    desk.tell(events.Identified, ALICE, "It expires.")
    desk.core.handle(events.Begin(1, "alice", late_notices=True))
    notice, _ = desk.core.handle(events.Examined(1, 1, events.Ready(3)))
    assert (notice.ask, notice.text) == ("notice", "It expires.")
    desk.core.handle(events.PinEntered(1, "pin"))
    later = desk.core.handle(events.Examined(1, 1, events.Proved()))
    assert not any(isinstance(effect, effects.Prompt) for effect in later)


@pytest.mark.parametrize("wanted", [True, False])
def test_warning_after_the_pin_goes_only_to_a_caller_that_asked(wanted):
    desk = Desk()
    desk.insert()
    desk.tell(events.Hidden, "enroller")
    desk.core.handle(events.Begin(1, "alice", "pin", late_notices=wanted))
    desk.tell(events.Identified, ALICE, "It expires.")
    later = desk.core.handle(events.Examined(1, 1, events.Proved()))
    assert any(isinstance(effect, effects.Prompt) for effect in later) == wanted


def test_directory_that_knows_nobody_is_asked_again_ever_more_rarely(desk):
    desk.insert()
    delays = [desk.tell(events.Identified, STRANGER, may_change=True)[0].delay for _ in range(50)]
    assert (delays[-1], desk.pull()) == (30, [])


@pytest.mark.parametrize("answer", [ALICE, Identity("piv", "a")], ids=["some", "none"])
def test_answer_that_may_be_incomplete_takes_no_owner_away(answer):
    desk = Desk()
    desk.read(SHARED)
    desk.pull()
    desk.insert()
    assert isinstance(desk.tell(events.Identified, answer, may_change=True)[0], effects.Retry)
    assert desk.log_in("alice-admin")[0].refusal.failure is Failure.WRONG_CARD
    assert desk.pull() == ["alice", "alice-admin"]
    assert desk.core.history.recall("a") == SHARED


@pytest.mark.parametrize(
    ("before", "after", "losses"),
    [
        ({}, {}, []),
        ({"named_locally": ("alice",)}, {"account_missing": True}, []),
        ({"named_locally": ("alice",)}, {}, ["alice"]),
    ],
    ids=["SSSD has lost its cache", "the account is missing", "it was unenrolled"],
)
def test_directory_that_says_nobody_ends_no_authentication(before, after, losses):
    (desk := Desk()).insert()
    desk.tell(events.Identified, ALICE, **before)
    desk.log_in()
    produced = desk.tell(events.Identified, Identity("piv", "a"), may_change=True, **after)
    assert [e.user for e in produced if isinstance(e, effects.Unauthenticated)] == losses
    assert desk.core.is_authenticated("alice") != bool(losses)
    assert desk.core.readers[LEFT].presumed_users == []


@pytest.mark.parametrize(
    ("first", "then", "swapped"),
    [
        (ALICE, events.Identified(1, BOB, keys=frozenset({"b"})), True),
        (ALICE, events.LookupFailed(1, STRANGER, "Down.", keys=frozenset({"x"})), True),
        (ALICE, events.Hidden(1, "enroller"), True),
        (ALICE, events.Identified(1, ALICE, keys=frozenset({"renewed", "key"})), False),
        (STRANGER, events.Identified(1, BOB, keys=frozenset({"b"})), False),
    ],
)
def test_owned_card_that_shows_none_of_its_keys_has_been_swapped(first, then, swapped):
    (desk := Desk()).insert()
    desk.tell(events.Identified, first, keys=frozenset({first.fingerprint, "key"}))
    assert (
        effects.Unauthenticated("alice", LEFT, Reason.IN_DOUBT) in desk.core.handle(then)
    ) == swapped


def test_card_that_is_known_by_its_fingerprint_alone_can_be_unenrolled():
    (desk := Desk()).read(ALICE)
    desk.tell(events.NotEnrolled)
    assert desk.pull() == []


def test_mute_card_is_named_in_the_refusal():
    (core := Core({})).handle(events.Observed({LEFT: Slot(False, 1, mute=True)}))
    assert "right way up" in str(core.handle(events.Begin(1, "alice", "pin"))[0].refusal)
