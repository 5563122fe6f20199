"""Rule 9 under arbitrary orders of events, judged by a simulated desktop that knows the truth."""

from hypothesis import example, given, settings
from hypothesis import strategies as st

from handlerd.machine.lock.events import SECOND
from tests.support.lock_machine import Agent

STEPS = (
    "enter_pin",
    "finish_login",
    "enter_password",
    "pull_card",
    "start_listening",
    "lock_by_hand",
    "log_out",
    "break_lock",
    "mend_lock",
    "pause",
    "walk_away",
)


class Desktop(Agent):
    """Alice's seat. The machine hears only what logind and the daemon would tell it."""

    def __init__(self, name, sets_hint):
        super().__init__()
        self.name, self.sets_hint = name, sets_hint
        self.screen = "greeter"  # or "open" or "locked"
        self.id = "1"
        self.listening = False
        self.card_is_in = True
        self.finishing = None  # since when PAM has accepted the PIN
        self.must_lock = False
        self.start("bob's", "bob")

    def send(self, sessions):
        for session in sessions:
            assert session.user == "alice"
            assert not self.sessions[session.id].locked, "a Lock for a locked session"
            assert self.must_lock or self.screen == "locked", "a login by password was locked"
        sent = super().send(sessions)
        if sent and self.listening and self.screen == "open":
            self.show("locked")
        return sent

    def show(self, screen):
        before, self.screen = self.screen, screen
        if before == "greeter":
            self.listening = False
            self.start(self.id, desktop=self.name)
        elif self.sets_hint:
            self.change(self.id, locked=screen == "locked")

    def enter_pin(self):
        if self.screen != "open" and not self.finishing:
            self.pin()
            self.card_is_in, self.must_lock, self.finishing = True, False, self.now

    def finish_login(self):
        if self.finishing:
            self.finishing, self.must_lock = None, not self.card_is_in
            self.show("open")

    def enter_password(self):
        if self.screen != "open":
            self.password()
            self.finishing, self.must_lock = None, False
            self.show("open")

    def pull_card(self):
        self.card_is_in, self.must_lock = False, self.screen == "open"
        self.lose()

    def start_listening(self):
        self.listening = self.screen != "greeter"

    def lock_by_hand(self):
        if self.listening and self.screen == "open":
            self.show("locked")

    def log_out(self):
        if self.screen == "open":
            self.screen, self.listening, self.must_lock = "greeter", False, False
            self.end(self.id)
            self.id += "1"

    def break_lock(self):
        self.failing = {self.id}

    def mend_lock(self):
        self.failing = set()

    def pause(self):
        """Within the documented limits: 3 s to unlock, and 30 s for a desktop to start."""
        if self.finishing and self.now - self.finishing > 2 * SECOND:
            self.finish_login()
        if self.id in self.sessions and self.now - self.sessions[self.id].started > 29 * SECOND:
            self.start_listening()
        self.wait(1)

    def walk_away(self):
        self.mend_lock()
        self.finish_login()
        self.start_listening()
        self.wait(100)
        assert not (self.must_lock and self.screen == "open"), "the desktop was left open"


@settings(max_examples=500, deadline=None)
@given(
    desktop=st.sampled_from([("GNOME", True), ("", True), ("", False)]),
    steps=st.lists(st.sampled_from(STEPS), min_size=8, max_size=50),
)
@example(desktop=("", False), steps=["enter_pin", "pull_card", "finish_login", "pause"])
def test_card_login_does_not_outlive_the_card_and_a_password_login_is_left_alone(desktop, steps):
    desktop = Desktop(*desktop)
    for step in [*steps, "walk_away"]:
        getattr(desktop, step)()
