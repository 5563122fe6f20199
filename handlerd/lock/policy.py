"""What the [lock] settings make of a loss."""

from dataclasses import dataclass

from handlerd.config import Config
from handlerd.lock import actions
from handlerd.lock.actions import Action
from handlerd.lock.ledger import Lock
from handlerd.machine.events import Reason

# Only these show that the person took the card away. An upgrade or a sleep must not cost them
# their unsaved work, so every other reason locks where these log out.
_DELIBERATE = (Reason.REMOVED, Reason.REINSERTED, Reason.READER_LOST)


@dataclass(frozen=True)
class Policy:
    config: Config
    only_user: str | None  # None serves every account
    command: tuple[str, ...] = ()  # from the command line, in place of the configured action

    def covers(self, lock: Lock, user: str) -> bool:
        """Whether this loss concerns this account, unless it is authenticated."""
        if self.only_user not in (None, user):
            return False
        return lock.user == user if lock.user else self.config.lock_cards == "any"

    def action(self, lock: Lock) -> Action | None:
        if self.command:
            return actions.command(self.command)
        name = self.config.lock_action
        if name == "logout" and lock.reason not in _DELIBERATE:
            name = "lock"
        return _named(name, self.config.lock_command)

    def escalation(self) -> Action | None:
        return _named(self.config.escalation, self.config.escalation_command)


def _named(name: str, command: tuple[str, ...]) -> Action | None:
    if name == "command":
        return actions.command(command)
    return {"lock": actions.lock, "logout": actions.log_out, "none": None}[name]
