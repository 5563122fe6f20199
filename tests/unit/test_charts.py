"""The machine does what statecharts/ says, row by row and cell by cell."""

import csv
import itertools

import pytest
from transitions import MachineError

from handlerd.errors import Failure, Refusal
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.login import attempt, table
from handlerd.machine.presence import ownership, reader
from handlerd.machine.presence.history import History
from handlerd.mechanism import Mechanism
from statecharts import draw

ALICE = events.Identity("piv", "f00d", "alice")
SIGNALS = (effects.Authenticated, effects.Unauthenticated, effects.CardPresented)


def rows(name):
    with (draw.ROOT / f"statecharts/{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def cells(name):
    return [
        pytest.param(state, row["event"], cell, id=f"{state}-{row['event']}")
        for row in rows(name)
        for state, cell in row.items()
        if state != "event" and cell
    ]


def outcome(chart, model, emitted, row, detail):
    """In the notation of a cell. Only the row's guard holds."""
    event, _, holds = row.removesuffix("]").partition(" [")
    for transition in chart.machine.events[event].transitions.get(model.state, ()):
        for condition in transition.conditions:
            assert callable(getattr(model, condition.func))
            setattr(model, condition.func, lambda _, guard=condition.func: guard == holds)
    before = dict(vars(model))
    try:
        model.fire(event, detail)
    except MachineError:
        return "!"
    if (vars(model), emitted) == (before, []):
        return "-"
    kinds = [getattr(effect, "ask", None) or getattr(effect, "step", None) for effect in emitted]
    names = [
        type(e).__name__ + (f"({k})" if k else "") for e, k in zip(emitted, kinds, strict=True)
    ]
    return " ".join([f"{model.state}:", *names])


def reader_outcome(state, row):
    emitted = []
    model = reader.Reader("reader", emitted.append, itertools.count(2))
    model.state, model.insertion = state, int(state not in ("empty", "resuming"))
    model.proved = ["alice"] if state == "authenticated" else []
    detail = {
        "observed": events.Slot(False, 0),
        "deauthenticated": (["alice"], events.Reason.REQUESTED),
        "learned": events.Identified(1, ALICE),
        "proved": "bob",
    }.get(row.split()[0], events.Reason.SLEEP)
    return outcome(reader.CHART, model, emitted, row, detail)


def ownership_outcome(state, row):
    emitted = []
    model = ownership.Ownership(1, emitted.append, History())
    model.state = state
    detail = {
        "compared": ALICE,
        "hidden": events.Hidden(1, "enroller"),
        "unreadable": events.Unreadable(1, "Busy."),
        "lookup_failed": events.LookupFailed(1, ALICE, "Down."),
    }.get(row.split()[0], events.Identified(1, ALICE))
    return outcome(ownership.CHART, model, emitted, row, detail)


def login_outcome(state, row):
    emitted = []
    model = attempt.Login(events.Begin(1, "alice"), emitted.append, None)
    model.state, model.reader = state, reader.Reader("reader", emitted.append, None)
    model.reader.state, refusal = "present", Refusal(Failure.CARD_ERROR, "No.")
    detail = {
        "card_found": model.reader,
        "pin_entered": "pin",
        "ask_anyway": None,
        "handler_next": Mechanism("sensor"),
        "ready": events.Ready(3),
        "proved": events.Proved(),
        "declined": events.Refused(refusal, pin_sent=False),
        "card_left": events.Refused(refusal, pin_sent=False),
    }.get(row.split()[0], refusal)
    return outcome(table.CHART, model, emitted, row, detail)


@pytest.mark.parametrize(("state", "row", "cell"), cells("reader"))
def test_reader_cell(state, row, cell):
    assert reader_outcome(state, row) == cell


@pytest.mark.parametrize(("state", "row", "cell"), cells("ownership"))
def test_ownership_cell(state, row, cell):
    assert ownership_outcome(state, row) == cell


@pytest.mark.parametrize(("state", "row", "cell"), cells("login"))
def test_login_cell(state, row, cell):
    assert login_outcome(state, row) == cell


def cases(chart):
    """Each state with each event, and with each guard that it tests for that event."""
    for state, (name, event) in itertools.product(
        chart.machine.states, chart.machine.events.items()
    ):
        guards = [c.func for each in event.transitions.get(state, ()) for c in each.conditions]
        yield from ((state, row) for row in (*(f"{name} [{guard}]" for guard in guards), name))


@pytest.mark.parametrize(("name", "chart"), draw.CHARTS.items())
def test_no_state_event_or_guard_is_missing_from_the_table(name, chart):
    assert sorted(cell.values[:2] for cell in cells(name)) == sorted(cases(chart))


def test_matrix_has_nine_rows():
    assert len({tuple(row.values())[:4] for row in rows("matrix")}) == 9


@pytest.mark.parametrize("row", rows("matrix"), ids=lambda row: "-".join(row.values()))
def test_matrix_row(row):
    core = Core({})

    def observe(present, counter):
        produced = core.handle(events.Observed({"reader": events.Slot(present, counter)}))
        for effect in list(produced):
            if isinstance(effect, effects.Identify):
                produced += core.handle(events.Identified(effect.insertion, ALICE))
        return [type(effect).__name__ for effect in produced if isinstance(effect, SIGNALS)]

    observe(True, 1)
    if row["authenticated before"] == "yes":
        (examine,) = core.handle(events.Begin(1, "alice", "123456"))
        core.handle(events.Examined(1, examine.insertion, events.Proved()))
        assert core.is_authenticated("alice")
    before, now = row["card before"] == "present", row["card now"] == "present"
    counter = 1 if before else 2
    observe(before, counter)
    counter += 2 if row["reinserted"] == "yes" else before != now
    assert observe(now, counter) == row["signals"].split()
    kept = (row["authenticated before"], row["reinserted"]) == ("yes", "no")
    assert core.is_authenticated("alice") == kept


@pytest.mark.parametrize("document", draw.DOCUMENTS, ids=lambda path: path.parent.name)
def test_diagrams_are_fresh(document):
    text = document.read_text()
    assert draw.mermaid(reader.CHART) in text
    assert text == draw.redrawn(text), "run statecharts/draw.py"
