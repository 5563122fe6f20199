"""Tests the lock from end to end: the person pulls their card, and the desktop has to answer."""

import asyncio
from collections.abc import Callable

from handlerd.bus.client import fetch_properties, other_token
from handlerd.bus.connection import Connection
from handlerd.bus.follower import follow
from handlerd.bus.peers import logind
from handlerd.config import Config
from handlerd.doctor import Finding
from handlerd.errors import Refusal
from handlerd.machine.lock.desktops import hint_is_ours, lockable
from handlerd.machine.lock.facts import Session
from handlerd.machine.news import News, Transition

_TIME_TO_PULL = 30
_TIME_TO_LOCK = 5
_NO_SESSION_PROGRAM = (
    "If the screen locked, log out and in once: Xfce and Cinnamon confirm a lock only through "
    "`handlerd session`, which starts with the desktop. If it stayed open, turn on locking in the "
    "screensaver's settings, or run a locker such as `xss-lock -- xsecurelock`."
)
_NO_LOCKER = (
    "Run a locker that obeys logind, such as `xss-lock -- xsecurelock`, and see `journalctl -u "
    "handlerd-lock`. If the screen did lock, its locker does not tell logind: set confirm_timeout "
    "= 0 under [lock]."
)
_MANUAL = "/usr/share/doc/handlerd/docs/locking.md"


async def test_lock(user: str, config: Config, say: Callable[[str], None]) -> Finding:
    if "logout" in (config.lock_action, config.escalation):
        say("Save your work first: with these settings, pulling the card can log you out.")
    try:
        return await _test(await Connection.open(), user, config, say)
    except Refusal as refusal:
        return _failed(str(refusal), "Check that D-Bus and systemd-logind are running.")


async def open_sessions(user: str) -> list[Session]:
    """A session that is locked already would prove nothing."""
    connection = await Connection.open()
    try:
        sessions = lockable(await logind.local_sessions(connection, lambda name: name == user))
        return await logind.not_locked(connection, sessions, within=0)
    finally:
        connection.close()


async def _test(
    connection: Connection, user: str, config: Config, say: Callable[[str], None]
) -> Finding:
    if not (sessions := await open_sessions(user)):
        return _failed(f"{user} has no open local login.", "Run this from an unlocked desktop.")
    losses: asyncio.Queue[str] = asyncio.Queue()

    def on_news(news: News) -> None:
        if isinstance(news, Transition) and news.signal == "Unauthenticated":
            losses.put_nowait(news.user)

    properties = await fetch_properties()
    if user in properties.get("Pauses", ()):
        return Finding("lock", "warning", "Nothing locks during a pause.", "handlerd resume")
    await follow(connection, on_news)
    if sum(user in owners for owners in properties.get("Owners", {}).values()) > 1:
        # Otherwise the spare's PIN would cost the token in use a try.
        say("You have several tokens in. Pull them all, and put only one back to unlock.")
    when = f" after {config.lock_grace:g} s" * bool(config.lock_grace)
    say(f"Pull your card now. The screen should lock{when}.")
    try:
        owner = await asyncio.wait_for(losses.get(), _TIME_TO_PULL)
    except TimeoutError:
        return _failed("The daemon reported no removal.", "Fix the failures above, and try again.")
    patience = config.lock_grace + _TIME_TO_LOCK
    if not (still_open := await logind.not_locked(connection, sessions, patience)):
        return Finding("lock", "ok", "The card left, and the desktop confirmed the lock.")
    if owner != user:
        return _failed(f"That card was not known as {user}'s.", f"sudo handlerd setup {user}")
    properties = await fetch_properties()
    if other := other_token(properties, user):
        detail = f"The screen stayed open because {other} is still in, and has had your PIN."
        return Finding("lock", "warning", detail, "Pull that too, or test with only one token in.")
    if not config.confirm_timeout:
        detail = "The card left. This desktop confirms no lock, so only you can tell."
        return Finding("lock", "warning", f"{detail} If it stayed open, see {_MANUAL}.")
    names = ", ".join(session.id for session in still_open)
    if all(hint_is_ours(session.desktop) for session in still_open):
        detail = "The card left, but the desktop did not confirm the lock."
        return Finding("lock", "warning", detail, _NO_SESSION_PROGRAM)
    return _failed(f"Session {names} did not confirm the lock.", _NO_LOCKER)


def _failed(detail: str, fix: str) -> Finding:
    return Finding("lock", "failed", detail, fix)
