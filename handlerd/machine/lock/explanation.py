"""What `handlerd session` tells a person about a lock that they did not cause by a pull."""

from dataclasses import dataclass

_DOUBT = "The card may have been swapped, or its reader has failed."
_RESTART = "handlerd was restarted, as it is by an upgrade."
# By the reason of the loss. A pull and a sleep need no explaining.
_WHY = {
    "in-doubt": _DOUBT,
    "pcscd-lost": "The smart card service pcscd stopped, or was restarted.",
    **dict.fromkeys(("stopped", "unwatched", "daemon-lost"), _RESTART),
    "requested": "A program asked handlerd to lock.",
    "unenrolled": "The card no longer belongs to your account.",
    "revoked": "The card has just been revoked.",
    **dict.fromkeys(("failed", "handler-lost"), "A check that your login depends on has failed."),
    "internal-error": "Internal error; see the daemon's log.",
}


@dataclass
class Absence:
    """What has happened since the person was last at an open screen."""

    reason: str = ""  # of the last loss before the lock
    locked: bool = False

    def note_loss(self, reason: str) -> None:
        if not self.locked:  # a loss behind a locked screen has caused nothing
            self.reason = reason

    def note_lock(self) -> None:
        self.locked = True

    def note_return(self) -> str:
        """Why the screen was locked. Empty if they know that."""
        why = _WHY.get(self.reason, "") if self.locked else ""
        self.reason, self.locked = "", False
        return why
