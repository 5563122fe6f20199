"""The [lock] settings, combined with the agent's command line."""

from dataclasses import dataclass

from handlerd.config import Config
from handlerd.machine.lock.events import Settings
from handlerd.machine.lock.facts import SECOND


@dataclass(frozen=True)
class Policy:
    config: Config
    only_user: str | None  # None serves every account
    command: tuple[str, ...] = ()  # from the command line, in place of the configured action

    @property
    def switches_targets(self) -> bool:
        """Only the system's agent starts and stops the targets of the levels."""
        return self.only_user is None and not self.command

    @property
    def settings(self) -> Settings:
        return Settings(
            action="command" if self.command else self.config.lock_action,
            confirm_timeout=round(self.config.confirm_timeout * SECOND),
            any_card=self.config.lock_cards == "any",
            only_user=self.only_user,
            below_level=self.config.lock_below_level,
            grace=round(self.config.lock_grace * SECOND),
        )

    @property
    def lock_command(self) -> tuple[str, ...]:
        return self.command or self.config.lock_command

    @property
    def escalation(self) -> str:
        # A locker fails when the screen is locked already, which is no emergency.
        return "none" if self.command else self.config.escalation
