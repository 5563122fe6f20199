"""The demo: alice, her card, a stranger's card, and the story that `--auto` plays."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from handlerd.bus.client import Client, Question
from handlerd.bus.connection import Connection
from handlerd.bus.follower import follow
from handlerd.demo import namespace
from handlerd.demo.stack import READERS, Stack
from handlerd.demo.states import States
from handlerd.errors import Failure, Refusal
from handlerd.machine.effects import Ask
from handlerd.machine.news import Absent, Attached, Changed, News, Transition
from handlerd.trust.certificates import to_der
from handlerd.virtual.chip import YUBIKEY_ATR, Chip
from handlerd.virtual.issuer import Issuer, new_key
from handlerd.virtual.piv import PivApplet

USER, PIN = "alice", "123456"
_STRANGER = "a stranger"
_PATIENCE = 20.0


class Scene:
    """The demo's actions, and the signals, locks and transitions that follow from them."""

    _connection: Connection
    _say: Callable[[str], None]

    def __init__(self, stack: Stack, cards: dict[str, Chip]) -> None:
        self.seen: list[str] = []  # signals, locks and refusals
        self.states = States(READERS[0])
        self.locked = True
        self.blocked = False  # the last login found the PIN blocked
        self._stack = stack
        self._cards = cards
        self._inserted: str | None = None

    async def watch(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._connection = await Connection.open()
        await follow(self._connection, self._on_news)
        await (await Client.find(self._connection)).properties()
        self._watching = asyncio.create_task(self._watch_locks())

    async def insert(self, owner: str = USER) -> None:
        if not self._inserted:
            self._say(f"Insert {owner}'s card.")
            self._inserted = owner
            await asyncio.to_thread(self._stack.insert, self._cards[owner])

    async def pull(self) -> None:
        if self._inserted:
            self._say("Pull the card.")
            self._inserted = None
            await asyncio.to_thread(self._stack.pull)

    async def swap(self) -> None:
        other = _STRANGER if self._inserted == USER else USER
        await self.pull()
        await self.insert(other)

    async def crash(self) -> None:
        self._say("Kill the daemon, and start it again.")
        self._stack.kill("daemon")
        self._stack.start_daemon()  # on this thread, since a process dies with the one that made it

    async def unblock(self) -> None:
        self.blocked = False
        self._say("Give the cards their three tries back, as the PUK would.")
        for chip in self._cards.values():
            for applet in chip.applets:
                if isinstance(applet, PivApplet):
                    applet.pin.failures = 0

    @property
    def state(self) -> str:
        return self.states.current["reader"] or "(no daemon)"

    async def log_in(self, pin: str, confirm: Callable[[], Awaitable[bool]] | None = None) -> None:
        async def answer(question: Question) -> str | None:
            if question.kind == Ask.LAST_TRY and not (confirm and await confirm()):
                return None
            return pin

        self._say(f"Log in as {USER} with the PIN {pin or 'left empty'}.")
        try:
            await (await Client.find(self._connection)).login(USER, False, answer)
        except Refusal as refusal:
            self._see(f"refused {refusal.failure}", str(refusal))
            self.blocked = refusal.failure is Failure.BLOCKED
        else:
            self.locked = False  # as a lock screen would, on this answer

    def _on_news(self, news: News) -> None:
        match news:
            case Transition(signal, user, _, reason):
                self.states.reason = reason
                self._see(f"{signal} {user or '(unknown)'} {reason}".rstrip())
            case Absent():
                self.states = States(READERS[0])
            case Attached(properties=properties) | Changed(properties):
                for transition in self.states.update(properties):
                    self._say(f"    {transition}")
        self._say("")

    async def _watch_locks(self) -> None:
        count = 0
        while True:
            for user, reason in self._stack.locks()[count:]:
                count += 1
                self.locked = True
                self._see(f"LOCK {user} {reason}")
            await asyncio.sleep(0.02)

    def _see(self, event: str, detail: str = "") -> None:
        self.seen.append(event)
        self._say(f"    {event}: {detail}" if detail else f"    {event}")


@contextmanager
def prepare() -> Iterator[Scene]:
    namespace.enter({USER: 1000})
    (directory := Path("/run/demo")).mkdir()
    issuer, cards = Issuer("Demo CA"), {}
    for owner in (USER, _STRANGER):
        key = new_key()
        cards[owner] = Chip(PivApplet(key, to_der(issuer.issue(owner, key)), PIN), atr=YUBIKEY_ATR)
    with Stack(directory, issuer.pem) as stack:
        stack.start_bus()
        stack.start_pcscd()
        stack.insert(cards[USER])
        if (enrolled := stack.run("enroll", USER, "--pin-stdin", stdin=PIN)).returncode:
            raise Refusal(Failure.INTERNAL, f"Enrolling failed: {enrolled.stderr.strip()}")
        stack.pull()
        stack.start_daemon()
        stack.start_agent()
        yield Scene(stack, cards)


async def play(scene: Scene, say: Callable[[str], None]) -> None:
    """Raises unless each step brings exactly what is expected of it."""
    presented, authenticated = f"CardPresented {USER}", f"Authenticated {USER}"
    removed = [f"Unauthenticated {USER} removed", f"LOCK {USER} removed"]

    async def yes() -> bool:
        return True

    story: list[tuple[Callable[[], Awaitable[None]], list[str]]] = [
        (scene.insert, [presented]),
        (lambda: scene.log_in("000000"), ["refused WrongPin"]),
        (lambda: scene.log_in(PIN), [authenticated]),
        (scene.pull, removed),
        (scene.insert, [presented]),
        (lambda: scene.log_in("000000"), ["refused WrongPin"]),
        (lambda: scene.log_in("000000"), ["refused WrongPin"]),
        (lambda: scene.log_in("000000", yes), ["refused Blocked"]),
        (scene.unblock, []),
        (lambda: scene.log_in(PIN), [authenticated]),
        (scene.swap, [*removed, "CardPresented (unknown)"]),
        (lambda: scene.log_in(PIN), ["refused WrongCard"]),
        (scene.swap, ["Unauthenticated (unknown) removed", presented]),
        (lambda: scene.log_in(PIN), [authenticated]),
        (scene.crash, [f"LOCK {USER} daemon-lost", presented]),
    ]
    await scene.watch(lambda line: say(line) if line else None)
    for step, expected in story:
        await step()
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                while len(scene.seen) < len(expected):
                    await asyncio.sleep(0.02)
        if sorted(scene.seen) != sorted(expected):
            raise Refusal(Failure.INTERNAL, f"The demo expected {expected}, but saw {scene.seen}.")
        scene.seen.clear()
    say("Every signal and lock was as expected.")
