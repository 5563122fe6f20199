"""The person in the scenarios."""

from handlerd.virtual.issuer import Issuer
from tests.desktops.desktop import PASSWORD_FAILED, logged, wait_for
from tests.support.cards import PIN, Card
from tests.system.host import run


def self_signed_card():
    own = Issuer("alice")
    (card := Card(certificate=own.certificate)).applet.key = own.key
    return card


class Alice:
    """She has a card, a reader and a desktop."""

    def __init__(self, card, slot, desktop):
        self.card, self.slot, self.desktop = card, slot, desktop
        self._failures = 0

    def insert(self):
        self.slot.insert(self.card)

    def leave(self):
        """From an open desktop, take the card and go."""
        desktop = self.desktop
        if self.slot.pull() and not desktop.is_greeter:
            wait_for(lambda: desktop.locked, "the lock")
        if desktop.is_greeter:
            desktop.log_out()
            desktop.expect_new_prompt()
        else:
            self.insert()
            run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)  # no lock is owed now
            wait_for(lambda: desktop.unlock() or not desktop.locked, "an open desktop")
            desktop.expect_new_prompt()
            self.slot.pull()
            desktop.wait_until_locked()
        self.card.commands.clear()
        self._failures = logged(PASSWORD_FAILED)

    @property
    def pins_sent(self):
        verifies = [apdu for apdu in self.card.commands if apdu[1] == 0x20 and len(apdu) > 5]
        return [apdu[5:13].rstrip(b"\xff").decode("latin-1") for apdu in verifies]

    @property
    def wrong_passwords(self):
        """A PIN that reaches pam_unix is logged as one."""
        return logged(PASSWORD_FAILED) - self._failures

    def gets_in(self, *pins, wrong_passwords=0):
        """The desktop opens, and the card has been sent exactly these PINs."""
        wait_for(lambda: not self.desktop.locked, "the desktop to open", 20)
        assert (self.pins_sent, self.wrong_passwords) == (list(pins), wrong_passwords)
