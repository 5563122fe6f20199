"""No damaged record, of any shape, stops a process or gets into what it publishes."""

import json
from functools import partial

import pytest

from handlerd.bus.service import _typed
from handlerd.daemon.saved_state import Memory, SavedHistory
from handlerd.machine.core import Core
from handlerd.machine.effects import Unauthenticated
from handlerd.machine.events import Identity, Observed, Slot, Watched
from handlerd.machine.lock.facts import Account, Facts, Loss, Screen, Session
from handlerd.machine.presence.history import Seen
from handlerd.state_file import Record, build

CARD = Identity("piv", "f00d", "alice", ("root",))
DAMAGE = ["null", "-1", "1e999", "NaN", "9" * 30, "9" * 5000, '"a\\u0000"', '"\\ud800"', "[[]]"]
DAMAGE += ['{"a": {"b": 1}}', "[" * 100_000]
HOLE = "<damage>"


def with_holes(value):
    """The value with each of its parts, and each key, replaced in turn."""
    yield HOLE
    if isinstance(value, dict):
        for key, part in value.items():
            yield {(HOLE if name == key else name): each for name, each in value.items()}
            yield from (value | {key: other} for other in with_holes(part))
    elif isinstance(value, list):
        for n, part in enumerate(value):
            yield from ([*value[:n], other, *value[n + 1 :]] for other in with_holes(part))


def damaged(path):
    for holed in [*with_holes(json.loads(path.read_text()))]:
        for damage in DAMAGE:
            path.write_text(json.dumps(holed).replace(f'"{HOLE}"', damage))
            yield


def can_be_sent(value):
    assert not any(bad in json.dumps(value) for bad in ("\\u0000", "\\ud800"))


def test_daemon_starts_from_any_record(tmp_path):
    memory = Memory(tmp_path)
    memory.journal.note_loss(Unauthenticated("alice", "reader", "removed"), 1)
    memory.journal.note_grant("alice", 2)
    memory.journal.note_completion("alice", "gdm", True, 3)
    memory.failed_channels["reader"] = ["1 keys"]
    memory.save(watched := {"reader": Watched(1, CARD, b"atr")})
    memory.close()
    assert (Memory(tmp_path).watched, Memory(tmp_path).journal.grants) == (watched, {"alice": 2})
    for _ in damaged(tmp_path / "daemon.json"):
        (memory := Memory(tmp_path)).close()
        _typed(properties := memory.journal.properties())
        losses = Core(memory.watched).handle(Observed({}))
        can_be_sent([properties, [vars(loss) for loss in losses]])


def test_daemon_starts_from_any_history(tmp_path):
    (history := SavedHistory(tmp_path)).save([Seen("reader", b"atr", CARD)])
    history.close()
    assert history.load() == [Seen("reader", b"atr", CARD)]
    for _ in damaged(tmp_path / "history/cards.json"):
        core = Core({}, history.load())
        core.handle(Observed({"reader": Slot(True, 1, b"atr")}))
        can_be_sent(core.readers["reader"].ownership.users)


def test_agents_record_reads_back_whole_and_no_login_is_in_the_future(tmp_path):
    session = Session("1", "/1", "alice", True, True, "seat0")
    facts = Facts(1, {"": Loss("", "r", "removed", 2, spared=("bob",))}, {"alice": Account(3, 3)})
    facts.screens, facts.levels = {"/1": Screen(session, asked=4)}, {"bob": 1}
    (record := Record(path := tmp_path / "agent.json")).save(vars(facts))
    record.close()
    assert record.load(partial(build, Facts)) == facts
    path.write_text(path.read_text().replace('"proved": 3', f'"proved": {1 << 60}'))
    assert record.load(partial(build, Facts)) is None


@pytest.mark.parametrize("make", ["mkdir", "touch"])
def test_record_that_is_no_json_file_counts_as_none(tmp_path, make):
    getattr(tmp_path / "daemon.json", make)()
    assert Memory(tmp_path).watched == {}
