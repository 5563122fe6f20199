"""Runs a literal transition table with the transitions library."""

from collections.abc import Mapping

from transitions import Machine

# state -> event -> (next state, names of the model's methods to run, in order).
# An event that a state does not list changes nothing.
Table = Mapping[str, Mapping[str, tuple[str, ...]]]


class Chart:
    """One table, shared by any number of models; each model keeps its own `state`."""

    def __init__(self, table: Table) -> None:
        self.machine = Machine(
            model=None,
            states=list(table),
            initial=next(iter(table)),
            auto_transitions=False,
            ignore_invalid_triggers=True,
        )
        for state, row in table.items():
            for event, (target, *actions) in row.items():
                self.machine.add_transition(event, state, target, after=list(actions))

    def fire(self, model: object, event: str, detail: object = None) -> bool:
        """Pass `detail` to each action. False if the event means nothing in this state."""
        known = self.machine.events[event]
        return getattr(model, "state", None) in known.transitions and known.trigger(model, detail)
