"""Policy levels. A person's level is the highest whose mechanisms, and all lower ones, hold."""

from collections.abc import Callable, Collection, Iterable

from handlerd.machine import effects
from handlerd.machine.presence.reader import Reader
from handlerd.mechanism import CARD, Ladder, Mechanism


class Levels:
    def __init__(self, readers: Callable[[], Iterable[Reader]]) -> None:
        self.configured: Ladder = ()
        self.open_from = 1  # the level below which the screen locks
        self.passed: set[tuple[Mechanism, str]] = set()  # the handlers' successful reports
        self._readers = readers
        self._held: dict[str, int] = {}  # for those above level 0

    @property
    def ladder(self) -> Ladder:
        return self.configured or ((CARD,),)

    @property
    def usual(self) -> int:
        """The level of a login that names none: the lowest with a card, so that a sensor alone
        never lets anybody in, and no lower than opens the screen. 0 if none has a card."""
        with_card = (n for n, own in enumerate(self.ladder, 1) if any(not m.account for m in own))
        return next((max(level, self.open_from) for level in with_card), 0)

    def of(self, user: str) -> int:
        return self._held.get(user, 0)

    def everyone(self) -> dict[str, int]:
        return self._held.copy()

    def required(self, level: int) -> list[Mechanism]:
        return [mechanism for own in self.ladder[:level] for mechanism in own]

    def counts(self, card: Reader, mechanism: Mechanism) -> bool:
        """A card that a narrower mechanism claims, at this level or below, is not counted twice."""
        level = next((n for n, own in enumerate(self.ladder, 1) if mechanism in own), 0)
        rivals = (m for m in self.required(level) if m.narrowness > mechanism.narrowness)
        facts = card.name, card.identity.profile
        return mechanism.matches(*facts) and not any(rival.matches(*facts) for rival in rivals)

    def holds(self, user: str, mechanism: Mechanism) -> bool:
        cards = (card for card in self._authenticated() if user in card.proved)
        return (mechanism, user) in self.passed or any(self.counts(c, mechanism) for c in cards)

    def next_step(self, user: str, level: int, done: Collection[Mechanism]) -> Mechanism | None:
        """The first mechanism that is missing. Even if the level is held, each login must prove
        itself again, with the highest card if there is one."""
        required = self.required(level) or [CARD]
        cards = [mechanism for mechanism in required if not mechanism.account]
        if missing := next((m for m in required if not self.holds(user, m)), None):
            return missing
        last = (cards or required)[-1]
        return None if last in done else last

    def update(self) -> list[effects.LevelChanged]:
        """Recompute the levels from the readers and the handlers."""
        self.passed = {pair for pair in self.passed if any(pair[0] in own for own in self.ladder)}
        before = self.everyone()
        users = {user for card in self._authenticated() for user in card.proved}
        users = users.union(before, (user for _, user in self.passed))
        now = {user: self._evaluate(user) for user in sorted(users)}
        self._held = {user: level for user, level in now.items() if level}
        return [effects.LevelChanged(u, n) for u, n in now.items() if n != before.get(u, 0)]

    def clear(self) -> list[effects.LevelChanged]:
        users, self._held, self.passed = self._held, {}, set()
        return [effects.LevelChanged(user, 0) for user in users]

    def _evaluate(self, user: str) -> int:
        met = [all(self.holds(user, mechanism) for mechanism in own) for own in self.ladder]
        return [*met, False].index(False)

    def _authenticated(self) -> Iterable[Reader]:
        return (reader for reader in self._readers() if reader.state == "authenticated")
