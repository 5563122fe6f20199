"""Which cards a caller other than root may reach."""

import pytest

from handlerd.errors import Failure
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.login.access import Caller, restricted
from tests.support.cards import refused
from tests.unit.test_core import ALICE, ANONYMOUS

BEGIN = events.Begin(1, "alice", "123456")


def reaches(caller, reader, card=ALICE):
    (core := Core({})).handle(events.Observed({reader: events.Slot(True, 1)}))
    core.handle(events.Identified(1, card))
    return isinstance(core.handle(restricted(BEGIN, caller, ("Phone",)))[0], effects.Verify)


@pytest.mark.parametrize(
    "caller", [Caller(False, True, True), Caller(False, False, False), Caller(True, True, None)]
)
def test_caller_who_is_not_at_the_machine_is_refused(caller):
    with refused(Failure.PERMISSION_DENIED):
        restricted(BEGIN, caller, ())


def test_remote_session_reaches_only_its_own_forwarded_token():
    assert reaches(Caller(True, True, False), "Phone 01 00")
    assert not reaches(Caller(True, True, False), "Phone at the desk 01 00")


def test_card_that_hides_its_owner_needs_the_seat():
    assert reaches(Caller(True, False, True), "Desk 00 00", ANONYMOUS)
    assert not reaches(Caller(True, False, False), "Desk 00 00", ANONYMOUS)


@pytest.mark.parametrize("at_seat", [True, None])
def test_su_reaches_the_card_but_a_pinpad_only_from_the_seat(at_seat):
    assert reaches(Caller(False, False, at_seat), "Desk 00 00")
    assert restricted(BEGIN, Caller(False, False, at_seat), ()).pinpad == bool(at_seat)
