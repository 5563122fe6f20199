"""Runs a literal transition table with the transitions library."""

from collections.abc import Iterator, Mapping

from transitions import Machine

# (next state, names of the model's methods to run, in order)
Outcome = tuple[str, ...]
# state -> event -> its outcome, or several: each under the name of the model's method that is its
# guard. The first guard that holds decides. An event that a state does not list is impossible.
Row = Mapping[str, Outcome | Mapping[str, Outcome]]
Table = Mapping[str, Row]

ELSE = ""  # in place of the last guard
STAY = ""  # in place of the next state
IGNORED: Outcome = (STAY,)


def ignoring(*events: str) -> dict[str, Outcome]:
    return dict.fromkeys(events, IGNORED)


class Chart:
    """One table, shared by any number of models; each model keeps its own `state`."""

    def __init__(self, table: Table) -> None:
        self.machine = Machine(
            model=None, states=list(table), initial=next(iter(table)), auto_transitions=False
        )
        for state, row in table.items():
            for event, cell in row.items():
                outcomes = cell if isinstance(cell, Mapping) else {ELSE: cell}
                assert list(outcomes)[-1] == ELSE, f"{event} may have no outcome in {state}"
                for guard, (target, *actions) in outcomes.items():
                    self.machine.add_transition(
                        event, state, target or None, guard or None, after=list(actions)
                    )

    def fire(self, model: object, event: str, detail: object = None) -> None:
        """Each guard and action is given `detail`. An impossible event raises MachineError."""
        self.machine.events[event].trigger(model, detail)

    def arrows(self) -> Iterator[tuple[str, str, str]]:
        """The source, the label and the target of each transition to another state."""
        for name, event in self.machine.events.items():
            for source, transitions in event.transitions.items():
                for each in transitions:
                    guards = [f" [{condition.func}]" for condition in each.conditions]
                    label = name + "".join(guards or [" [else]"] * (len(transitions) > 1))
                    if each.dest not in (None, source):
                        yield source, label, str(each.dest)
