"""Routes each event to the readers and attempts that it concerns."""

import itertools
from collections.abc import Callable, Iterable, Mapping

from handlerd.errors import Failure, Refusal, cancelled, internal_error, mute_card
from handlerd.machine import effects, events
from handlerd.machine.events import Reason
from handlerd.machine.login.attempt import Login, not_at_the_machine
from handlerd.machine.login.levels import Levels
from handlerd.machine.presence.history import History, Seen
from handlerd.machine.presence.reader import Reader
from handlerd.mechanism import Mechanism


class Core:
    """Not thread-safe: one queue on one thread drives it."""

    def __init__(self, watched: Mapping[str, events.Watched], history: Iterable[Seen] = ()) -> None:
        self.history = History(history)
        self.readers: dict[str, Reader] = {}
        self.levels = Levels(self.readers.values)
        self.logins: dict[int, Login] = {}
        self.observing = False
        self.excused: set[str] = set()
        self._effects: list[effects.Effect] = []
        self._numbers = itertools.count(1)
        for name, card in watched.items():
            self._reader(name).resume(card)

    def is_authenticated(self, user: str) -> bool:
        return any(user in reader.proved for reader in self.readers.values())

    def waiting_for_touch(self) -> list[str]:
        """The readers."""
        return [one.reader.name for one in self.logins.values() if one.reader and one.wants_touch]

    def watched(self) -> dict[str, events.Watched]:
        """The cards to save for the next start."""
        return {
            name: reader.watched for name, reader in self.readers.items() if reader.state != "empty"
        }

    def handle(self, event: events.Event) -> list[effects.Effect]:
        try:
            self._route(event)
            for reader in self.readers.values():
                reader.presume()
            self._update_levels()
            for login in self.logins.values():
                login.review(self.readers.values(), self._no_card())
            self._guard_pinpads()
            self.logins = {number: login for number, login in self.logins.items() if not login.over}
        except Exception as error:  # noqa: BLE001 - rule 3: any error leaves `authenticated`
            self._abandon(error)
        produced = self._effects.copy()
        self._effects.clear()
        return produced

    def _route(self, event: events.Event) -> None:
        match event:
            case events.Observed(slots):
                self.observing = True
                self._lose([name for name in self.readers if name not in slots], Reason.READER_LOST)
                for name, slot in slots.items():
                    self._reader(name).fire("observed", slot)
            case events.Blinded(reason):
                self.observing = False
                self._lose(list(self.readers), reason)
                if reason is not Reason.PCSCD_LOST:
                    self._withdraw(lambda *_: True, reason)
            case events.Failed(error):
                self._abandon(error)
            case events.Stalled():
                for reader in self.readers.values():
                    reader.recheck_after_pause()
            case _ if isinstance(event, events.Fact):
                for reader in self._holding(event.insertion):
                    reader.hear(event)
            case events.PinKnown(insertion, pin):
                for reader in self._holding(insertion):
                    reader.ownership.pin = pin
            case events.ReadsSlowly(insertion):
                for reader in self._holding(insertion):
                    reader.ownership.reads_slowly = True
            case events.Disowned(users):
                self.history.forget(users)
                for reader in self.readers.values():
                    reader.ownership.kept = reader.ownership.kept.without(users)
            case events.Doubted(insertion, reason):
                for reader in self._holding(insertion):
                    reader.fire("doubted", reason)
            case events.Revoked(insertion):
                for reader in self._holding(insertion):
                    reader.deauthenticate(reader.proved, Reason.REVOKED)
                    self._end_excuses(reader.ownership.users, reader.name, Reason.REVOKED)
                revoked = Refusal(Failure.REVOKED, "The card has just been revoked.")
                for login in self.logins.values():
                    if login.insertion == insertion:
                        login.fire("cancelled", revoked)
            case events.OpenPgpInterrupted(name):
                self._effects.append(effects.OpenPgpInterrupted(name))
            case events.Deauthenticate(user):
                for reader in self.readers.values():
                    reader.deauthenticate([user], Reason.REQUESTED)
                self._withdraw(lambda _, whose: whose == user, Reason.REQUESTED)
                self._end_excuses([user], "", Reason.REQUESTED)
            case events.Excused(user, is_excused):
                (self.excused.add if is_excused else self.excused.discard)(user)
            case events.Configured(ladder, lock_below):
                self.levels.configured, self.levels.open_from = ladder, lock_below
            case events.Reported(mechanism, user, success):
                if success:
                    self.levels.passed.add((mechanism, user))
                else:
                    self._withdraw(lambda *pair: pair == (mechanism, user), Reason.FAILED)
                for login in self.logins.values():
                    if login.user == user:
                        login.heard(mechanism, success, "has failed")
            case events.HandlerSpoke(mechanism, user, text, is_question):
                for login in self.logins.values():
                    if (login.user, login.mechanism) == (user, mechanism):
                        login.fire("handler_asks" if is_question else "handler_says", text)
            case events.HandlerLeft(mechanism):
                self._withdraw(lambda which, _: which == mechanism, Reason.HANDLER_LOST)
                for login in self.logins.values():
                    login.heard(mechanism, False, "has stopped")
            case events.Begin():
                self.logins[event.attempt] = Login(event, self._effects.append, self.levels)
            case _ if event.attempt not in self.logins:
                pass
            case events.PinEntered(attempt, pin):
                self.logins[attempt].fire("pin_entered", pin)
            case events.Unanswered(attempt, mechanism):
                self.logins[attempt].heard(mechanism, False, "does not answer")
            case events.Confirmed(attempt):
                self.logins[attempt].fire("confirmed")
            case events.Waited(attempt):
                self.logins[attempt].fire("waited")
            case events.TouchWanted(attempt):
                self.logins[attempt].fire("touch_wanted")
            case events.Cancelled(attempt, why):
                self.logins[attempt].fire("cancelled", why or cancelled())
            case _:
                login = self.logins[event.attempt]
                for reader in self._holding(event.insertion):
                    if login.insertion == event.insertion:  # rule 2
                        reader.note_tries(event.outcome)
                        login.examined(event.outcome)

    def _guard_pinpads(self) -> None:
        """A pinpad does not show who is asking. So if two attempts that the PIN would let in want
        the same pad, neither gets it."""
        for first, second in itertools.permutations(self.logins.values(), 2):
            rivals = first.on_pad and second.state in ("checking", "verifying")
            if not (rivals and first.reader and second.reader is first.reader):
                continue
            if not second.may_use_pad:
                second.fire("cancelled", not_at_the_machine())
            elif second.user == first.user or first.reader.ownership.may_log_in(second.user):
                both = "Another program was asking for the PIN too. Try again."
                for login in (first, second):
                    login.fire("cancelled", Refusal(Failure.PAD_ABORTED, both))

    def _update_levels(self) -> None:
        """Signal a new level before the loss that caused it: the agent needs it to decide."""
        changes = self.levels.update()
        has_loss = any(isinstance(effect, effects.Unauthenticated) for effect in self._effects)
        place = 0 if has_loss and self.levels.configured else len(self._effects)
        self._effects[place:place] = changes

    def _withdraw(self, concerns: Callable[[Mechanism, str], bool], reason: Reason) -> None:
        """Drop handlers' reports. That is a loss if the person's level depended on the report."""
        for mechanism, user in [pair for pair in self.levels.passed if concerns(*pair)]:
            self.levels.passed.remove((mechanism, user))
            if mechanism in self.levels.required(self.levels.of(user)):
                self._effects.append(effects.Unauthenticated(user, mechanism.name, reason))
            elif mechanism in self.levels.required(self.levels.open_from):
                self._end_excuses([user], mechanism.name, reason)

    def _end_excuses(self, users: Iterable[str], where: str, reason: Reason) -> None:
        for user in sorted(self.excused.intersection(users)):
            self.excused.remove(user)
            self._effects.append(effects.Unauthenticated(user, where, reason))

    def _reader(self, name: str) -> Reader:
        if name not in self.readers:
            self.readers[name] = Reader(
                name, self._effects.append, self._numbers, self.history, self.readers.values
            )
        return self.readers[name]

    def _holding(self, insertion: int) -> list[Reader]:
        return [reader for reader in self.readers.values() if 0 != reader.insertion == insertion]

    def _lose(self, names: list[str], reason: Reason) -> None:
        for name in names:
            self.readers[name].fire("lost", reason)
            del self.readers[name]

    def _no_card(self) -> Refusal:
        if any(reader.slot.mute for reader in self.readers.values()):
            return mute_card()
        if self.observing:
            return Refusal(Failure.NO_CARD, "No card is inserted.")
        return Refusal(Failure.UNAVAILABLE, "pcscd does not answer; check that it is running.")

    def _abandon(self, error: Exception) -> None:
        """End all authentications and logins without using the tables, which may be at fault."""
        emit = self._effects.append
        self._withdraw(lambda *_: True, Reason.INTERNAL_ERROR)
        self._effects[:0] = self.levels.clear()
        for name, reader in self.readers.items():
            if reader.state != "empty" or reader.insertion or reader.ownership.users:
                for user in reader.ownership.users or [""]:
                    presumed = user in reader.presumed_users
                    emit(effects.Unauthenticated(user, name, Reason.INTERNAL_ERROR, presumed))
                emit(effects.Release(reader.insertion))
                self.history.note_given_up(name, reader.watched)
        for login in self.logins.values():
            emit(effects.Finish(login.attempt, login.user, "", internal_error()))
        emit(effects.Fault(error))
        self.readers.clear()
        self.logins.clear()
        self.observing = False
