"""What the lock agent knows of the cards, and the record that its next run reads."""

import json

from handlerd.lock import saved_debts
from handlerd.lock.ledger import Ledger
from handlerd.machine.lock.events import Lock, Lost, Origin
from handlerd.machine.news import Absent, Attached, Changed, Transition
from tests.support.lock_machine import Agent

READERS = {
    "one": {"state": "authenticated", "user": "alice"},
    "two": {"state": "present", "user": ""},
    "three": {"state": "empty", "user": ""},
}


def users(losses):
    return sorted(lost.lock.user for lost in losses)


def test_first_releases_record_opens_whole():
    content = {
        "since": 5,
        "daemon": ":1.7",
        "readers": READERS,
        "locked_at": {"bob": 9},
        "owed": {"bob": ["two", "removed"]},
        "levels": None,
    }
    owners = {"one": {"alice": True}, "two": {}}
    assert Ledger.parse(content) == Ledger(5, ":1.7", owners, {"bob": 9})
    assert saved_debts.parse(content) == [Lost(Lock("bob", "two", "removed"), 9)]


def test_record_keeps_every_owner_and_tells_sent_locks_from_owed_ones():
    ledger = Ledger(5, ":1.7", {"one": {"alice": True, "root": False}, "two": {}})
    (agent := Agent()).start("1")
    agent.failing = {"1"}
    time = agent.now
    agent.lose("alice", time=time)
    agent.lose("bob", time=time)
    content = ledger.dump() | saved_debts.dump(agent.machine.debts.values(), [])
    content = json.loads(json.dumps(content))
    assert Ledger.parse(content).at_stake("sleep") == ledger.at_stake("sleep")
    assert Ledger.parse(content).at_level(1) == {"alice"}
    assert saved_debts.parse(content) == [
        Lost(Lock("alice", "reader", "removed"), time, Origin.SEEN),
        Lost(Lock("bob", "reader", "removed"), time, Origin.HANDLED),
    ]


def test_loss_for_one_owner_leaves_the_other_authenticated_and_both_watched():
    ledger = Ledger(0)
    owners = {"one": {"alice": True, "root": True}}
    ledger.take(Attached(":1.7", {"Owners": owners, "Readers": READERS, "Losses": {}}))
    assert users(ledger.take(Transition("Unauthenticated", "root", "one", "requested"))) == ["root"]
    ledger.take(Changed({"Readers": READERS}))
    assert ledger.at_level(1) == {"alice"}
    assert users(ledger.take(Absent())) == ["alice", "root"]


def test_daemon_without_owners_is_followed_by_its_readers():
    ledger = Ledger(0)
    ledger.take(Attached(":1.7", {"Readers": {}, "Losses": {}}))
    ledger.take(Changed({"Readers": READERS}))
    assert ledger.at_level(1) == {"alice"}
    assert users(ledger.take(Absent())) == ["", "alice"]
