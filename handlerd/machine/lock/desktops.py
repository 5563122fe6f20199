"""What each desktop does with logind's Lock signal and LockedHint property.

docs/locking.md names the source of each row.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from handlerd.machine.lock.facts import Screen, Session


@dataclass(frozen=True)
class Desktop:
    # It sets LockedHint itself whenever it locks, so no hint means an open screen.
    sets_hint: bool = False
    # With the hint set, it opens only through PAM, and it must not be sent Lock again.
    hint_is_proof: bool = False
    # `handlerd session` sets the hint for it. That program is optional, and can die.
    hint_is_ours: bool = False
    # Its locker never calls pam_setcred, so a login by password goes unseen.
    hides_logins: bool = False


# By logind's name for the desktop, in lower case.
DESKTOPS = {
    # A second Lock takes the keyboard focus away from the prompt.
    r"(gnome(-classic)?|ubuntu)(-xorg|-wayland)?": Desktop(sets_hint=True, hint_is_proof=True),
    # It sets the hint also in its grace time, when the mouse opens it. Lock ends that time.
    r"kde|plasma(x11|wayland)?": Desktop(sets_hint=True),
    # "xsession" is LightDM's default.
    r".*(xfce|xubuntu|cinnamon|xsession).*": Desktop(hint_is_ours=True),
    r"hyprland.*": Desktop(hides_logins=True),
}


@functools.lru_cache(64)
def named(name: str) -> Desktop:
    rows = (row for pattern, row in DESKTOPS.items() if re.fullmatch(pattern, name.lower()))
    return next(rows, Desktop())


def hint_is_ours(name: str) -> bool:
    return named(name).hint_is_ours


def desktop_of(screen: Screen) -> Desktop:
    """Any other desktop, such as one with xss-lock, is known to set the hint once it has."""
    desktop = named(screen.session.desktop)
    learned = screen.has_set_hint and not desktop.hint_is_ours
    return replace(desktop, sets_hint=True) if learned else desktop


def lockable(sessions: Sequence[Session]) -> list[Session]:
    """The graphical sessions. For someone who has none, the consoles: `startx` looks like one."""
    at_a_desktop = {session.user for session in sessions if session.graphical}
    return [s for s in sessions if s.graphical or s.user not in at_a_desktop]
