"""The losses and logins that the daemon publishes, so that a client that was away can catch up."""

from dataclasses import dataclass, field
from typing import Any

from handlerd.errors import bad_setup
from handlerd.machine.effects import Unauthenticated
from handlerd.machine.lock.facts import SECOND

# PAM services that open no screen. A script or a remote tmux can log in through them.
NOT_SCREENS = {"doas", "polkit-1", "su", "su-l", "sudo", "sudo-i", "systemd-run0"}
NOT_SCREENS |= {"chfn", "chsh", "cups", "dovecot"}
LONGEST_PAUSE = 8 * 3600
_PROMPT_INTERVAL = SECOND // 2  # a flood of attempts is noted no more often


def check_pause(seconds: int) -> None:
    if not 0 < seconds <= LONGEST_PAUSE:
        raise bad_setup(f"A pause lasts from 1 second to {LONGEST_PAUSE // 3600} hours.")


@dataclass
class Journal:
    losses: dict[str, tuple[int, str, str]] = field(default_factory=dict)
    presumed: dict[str, bool] = field(default_factory=dict)  # for each of those losses
    logins: dict[str, tuple[int, bool]] = field(default_factory=dict)  # begun, or granted
    grants: dict[str, int] = field(default_factory=dict)
    completions: dict[str, tuple[int, bool]] = field(default_factory=dict)  # and if by a card
    pauses: dict[str, tuple[int, int]] = field(default_factory=dict)  # the start, and seconds

    def note_pause(self, user: str, seconds: int, now: int) -> None:
        """It replaces an earlier one."""
        self.pauses[user] = now, seconds

    def pause_left(self, user: str, now: int) -> float:
        """In seconds."""
        start, seconds = self.pauses.get(user, (0, 0))
        return max(seconds - (now - start) / SECOND, 0)

    def note_loss(self, loss: Unauthenticated, now: int) -> None:
        self.losses[loss.user] = (now, loss.reader, loss.reason)
        self.presumed[loss.user] = loss.presumed

    def note_prompt(self, user: str, now: int) -> None:
        """Only for the property Logins. The lock does not depend on it."""
        time, granted = self.logins.get(user, (0, True))
        if granted or now - time > _PROMPT_INTERVAL:
            self.logins[user] = (now, False)

    def note_grant(self, user: str, now: int) -> None:
        self.logins[user], self.grants[user] = (now, True), now

    def note_completion(self, user: str, service: str, by_card: bool, now: int) -> None:
        if service not in NOT_SCREENS:
            self.completions[user] = (now, by_card)

    def has_login(self, user: str) -> bool:
        return user in self.grants or user in self.completions

    def properties(self) -> dict[str, Any]:
        return {
            "Losses": {user: list(loss) for user, loss in self.losses.items()},
            "PresumedLosses": [user for user in self.losses if self.presumed.get(user)],
            "Pauses": {user: list(pause) for user, pause in self.pauses.items()},
            "Logins": {user: list(login) for user, login in self.logins.items()},
            "LastLogins": {user: self._last_login(user) for user in self.grants | self.completions},
        }

    def _last_login(self, user: str) -> list[int]:
        """A login by card counts from its grant, however late it completes."""
        granted = self.grants.get(user, 0)
        completed, by_card = self.completions.get(user, (0, True))
        latest = max(granted, completed)
        return [latest, granted if by_card else latest, bool(completed)]
