"""Models of desktops. Each is taken from the source that it names, not from what handlerd expects.

A screen is "greeter" (no session yet), "open", "grace" or "locked".
"""


class Desktop:
    name = ""  # logind's
    screen = "greeter"
    listening = False  # a desktop subscribes to Lock some time after its session has begun
    has_fingerprint = False  # through a PAM service of its own, which our module is not in
    has_grace_time = False
    is_deaf = False
    is_command = False

    def on_lock(self):
        """logind's Lock signal has arrived. Returns the value that LockedHint is given, if any."""
        return self.show("locked")

    def lock_by_itself(self):
        return self.show("locked")

    def show(self, screen):
        self.screen = screen


class Gnome(Desktop):
    """gnome-shell 48.0, js/ui/screenShield.js: Lock calls lock(), also on a locked screen, and
    _setLocked() sets the hint at each call. It connects to Lock only in _getLoginSession()."""

    name, has_fingerprint = "gnome", True

    def show(self, screen):
        self.screen = screen
        return screen == "locked"


class Kde(Desktop):
    """kscreenlocker 6.3.91, ksldapp.cpp: an idle lock starts the grace time, in which
    userActivity() unlocks. lock() on a locked screen only ends the grace time, and sets no hint.
    greeter/pamauthenticator.cpp calls pam_setcred after pam_authenticate, however long that takes.
    """

    name, has_fingerprint, has_grace_time = "KDE", True, True

    def lock_by_itself(self):
        return self.show("grace")

    def show(self, screen):
        changed = (screen == "open") != (self.screen == "open")
        self.screen = screen
        return screen != "open" if changed else None


class Xfce(Desktop):
    """xfce4-screensaver, src/gs-listener-dbus.c: it obeys Lock and sets no hint. `handlerd session`
    sets the hint after a Lock, but not when the screensaver locks by itself."""

    name = "xfce"

    def on_lock(self):
        self.screen = "locked"
        return True

    def show(self, screen):
        self.screen = screen
        return False if screen == "open" else None


class Sway(Desktop):
    """swayidle runs swaylock for each Lock, and neither sets the hint (tests/system shows both)."""

    name = "sway"


class XssLock(Kde):
    """xss-lock sets the hint while its locker runs, and logind has no name for such a desktop."""

    name, has_fingerprint, has_grace_time = "", False, False

    def lock_by_itself(self):
        return self.show("locked")


class Deaf(Desktop):
    """A window manager with no locker."""

    is_deaf = True

    def on_lock(self):
        return None


class Command(Desktop):
    """`lock-agent --command swaylock`. swaylock fails while another one is running."""

    is_command = True


ALL = (Gnome, Kde, Xfce, Sway, XssLock, Deaf, Command)
