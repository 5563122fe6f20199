"""The machine does what statecharts/ says, row by row and cell by cell."""

import csv
import itertools

import pytest

from handlerd.errors import Failure, Refusal
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.login import attempt, levels
from handlerd.machine.presence import ownership, reader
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
        if state != "event"
    ]


def outcome(model, emitted, event, detail):
    """In the notation of a cell."""
    before = dict(vars(model))
    if not model.fire(event, detail):
        assert (vars(model), emitted) == (before, [])
        return "-"
    kinds = [getattr(effect, "ask", None) or getattr(effect, "step", None) for effect in emitted]
    names = [
        type(e).__name__ + (f"({k})" if k else "") for e, k in zip(emitted, kinds, strict=True)
    ]
    return " ".join([f"{model.state}:", *names])


@pytest.mark.parametrize(("state", "event", "cell"), cells("reader"))
def test_reader_cell(state, event, cell):
    emitted = []
    model = reader.Reader("reader", emitted.append, itertools.count(2))
    model.state, model.insertion = state, int(state not in ("empty", "resuming"))
    model.proved = ["alice"] if state == "authenticated" else []
    detail = (["alice"], events.Reason.REQUESTED) if "deauth" in event else events.Reason.REMOVED
    assert outcome(model, emitted, event, "bob" if event == "proved" else detail) == cell


@pytest.mark.parametrize(("state", "event", "cell"), cells("ownership"))
def test_ownership_cell(state, event, cell):
    emitted = []
    model = ownership.Ownership(1, emitted.append)
    model.state = state
    detail = {
        "owner_presumed": ALICE,
        "hidden": events.Hidden(1, "enroller"),
        "read_failed": events.Unreadable(1, "Busy."),
        "transmit_failed": events.Unreadable(1, "No answer.", transmit_error=True),
    }.get(event, events.Identified(1, ALICE))
    assert outcome(model, emitted, event, detail) == cell


@pytest.mark.parametrize(("state", "event", "cell"), cells("login"))
def test_login_cell(state, event, cell):
    emitted = []
    model = attempt.Login(events.Begin(1, "alice"), emitted.append, None)
    model.state, model.reader = state, reader.Reader("reader", None, None)
    detail = model.reader if "card_found" in event else Refusal(Failure.CARD_ERROR, "No.")
    detail = "pin" if event == "pin_entered" else None if event == "ask_anyway" else detail
    detail = Mechanism("sensor") if event == "handler_next" else detail
    assert outcome(model, emitted, event, detail) == cell


@pytest.mark.parametrize(("state", "event", "cell"), cells("levels"))
def test_level_cell(state, event, cell):
    rung = levels.Rung()
    rung.state = state
    assert (f"{rung.state}:" if levels.CHART.fire(rung, event) else "-") == cell


@pytest.mark.parametrize(("name", "chart"), draw.CHARTS.items())
def test_no_state_or_event_is_missing_from_the_table(name, chart):
    written = sorted(cell.values[:2] for cell in cells(name))
    assert written == sorted(itertools.product(chart.machine.states, chart.machine.events))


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
