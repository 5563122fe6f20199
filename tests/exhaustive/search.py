"""Tries every order of steps, and checks three properties in every state.

python -m tests.exhaustive.search DEPTH prints the number of states for each desktop.
"""

import functools
import pickle
import sys

from tests.exhaustive import desktops
from tests.exhaustive.world import World, freeze

# The search begins in each of these, so that its depth is spent on what follows a login.
BEGINNINGS = (
    "",
    "password open listen",
    "pin complete open listen idle",
    "pin complete open listen pull take_lock insert",
)
# Nobody does anything more, and all that is under way ends. The order is the least favourable:
# a Lock that is on its way arrives before the screen opens, or before the desktop listens.
_AFTERWARDS = ("start_daemon", "start_agent", "resume", "take_lock", "complete", "open", "listen")
_AFTERWARDS += ("mouse",)


class Violation(AssertionError):
    pass


class Search:
    def __init__(self, desktop, reports, world=World):
        self._first = freeze(world(desktop, reports))
        self.after = functools.cache(self._after)
        self.steps = functools.cache(lambda state: pickle.loads(state).steps())
        self.in_the_end = functools.cache(self._in_the_end)

    def run(self, depth):
        """The number of states. Steps that only finish something do not count for the depth."""
        paths = {self.follow(self._first, steps.split()): steps for steps in BEGINNINGS}

        def new_states(state, finishing):
            for step in self.steps(state):
                new = (step in _AFTERWARDS) == finishing and self.after(state, step)
                if new and new not in paths:
                    paths[new] = f"{paths[state]} {step}"
                    yield new

        level = [*paths]
        for remaining in range(depth, -1, -1):
            for state in level:  # which grows meanwhile
                if problem := self.check(state):
                    raise Violation(f"{problem}, after: {paths[state]}")
                level += new_states(state, finishing=True)
            if remaining:
                level = [new for state in level for new in new_states(state, finishing=False)]
        return len(paths)

    def check(self, state):
        world, (locked, problem) = pickle.loads(state), self.in_the_end(state)
        if problem:
            return problem
        # An answer that is lost with the agent is missing evidence, which may cost one lock.
        if world.machine and not world.backlog:
            # Without the daemon, the grace time ends at once.
            idle = world.daemon and not world.card and not world.machine.facts.held
            restarts = ["agent"] + ["daemon"] * bool(idle)
            for name in restarts:
                again = self.follow(state, [f"stop_{name}", f"start_{name}"])
                if self.in_the_end(again) != (locked, ""):
                    return f"a restart of the {name} changes the outcome"
        return ""

    def follow(self, state, steps):
        for step in steps:
            state = self.after(state, step) if step in self.steps(state) else state
        return state

    def _after(self, state, step):
        getattr(world := pickle.loads(state), step)()
        return freeze(world)

    def _in_the_end(self, state):
        """Whether the screen is locked in the end, and what is wrong with that end."""
        if step := next((step for step in _AFTERWARDS if step in self.steps(state)), None):
            return self.in_the_end(self.after(state, step))
        world = pickle.loads(self.follow(state, ["wait", "take_lock"] * 2))
        locked = world.desktop.screen != "open"
        # Without a hint or reports, nothing can show whether such a desktop has locked.
        named = type(world.desktop) in (desktops.Gnome, desktops.Kde)
        blind = not named and not world.journal.completions
        if world.must_lock and not locked:
            if not world.alarm:
                return locked, "the screen stays open, with no alarm"
            if not (world.desktop.is_deaf or blind):
                return locked, "the screen stays open"
        return locked, "a login is locked again twice" if world.needless > 1 else ""


if __name__ == "__main__":
    for kind in desktops.ALL:
        for reports in (True, False):
            try:
                result = Search(kind, reports).run(int(sys.argv[1]))
            except Violation as violation:
                result = violation
            print(kind.__name__, "" if reports else "with a released module", result, flush=True)
