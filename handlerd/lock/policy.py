"""What the [lock] settings make of a loss."""

from dataclasses import dataclass

from handlerd.config import Config
from handlerd.lock import actions
from handlerd.lock.actions import Action
from handlerd.lock.ledger import Lock


@dataclass(frozen=True)
class Policy:
    config: Config
    only_user: str | None  # None serves every account
    command: tuple[str, ...] = ()  # from the command line, in place of the configured action

    @property
    def switches_targets(self) -> bool:
        """Only the machine's own agent does."""
        return self.only_user is None and not self.command

    def covers(self, lock: Lock, user: str) -> bool:
        """Whether this loss concerns this account, unless it still holds its level."""
        if self.only_user not in (None, user):
            return False
        return lock.user == user if lock.user else self.config.lock_cards == "any"

    def action(self, lock: Lock, gentle: bool) -> Action | None:
        if self.command:
            return actions.command(self.command)
        name = self.config.lock_action
        # An upgrade or a sleep must not cost anyone their unsaved work; nor must a late retry.
        if name == "logout" and (gentle or not lock.deliberate):
            name = "lock"
        return _named(name, self.config.lock_command)

    def escalation(self) -> Action | None:
        if self.command:  # a locker fails when the screen is locked already, which is no emergency
            return None
        return _named(self.config.escalation, self.config.escalation_command)


def _named(name: str, command: tuple[str, ...]) -> Action | None:
    if name == "command":
        return actions.command(command)
    return {"lock": actions.lock, "logout": actions.log_out, "none": None}[name]
