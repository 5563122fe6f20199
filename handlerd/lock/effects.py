"""Carries out the lock machine's effects, logs them, and reports their results."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.peers import logind
from handlerd.bus.peers.session_watcher import SessionWatcher
from handlerd.errors import Refusal
from handlerd.lock.actions import Command
from handlerd.lock.policy import Policy
from handlerd.logs import audit, log
from handlerd.machine.lock import events
from handlerd.machine.lock.facts import Loss, Session

_COMMAND_PATIENCE = 2.0


@dataclass(frozen=True)
class Performer:
    policy: Policy
    connection: Connection
    sessions: SessionWatcher
    report: Callable[[events.Event], None]

    def start(self, effect: events.Effect) -> Coroutine[Any, Any, None] | None:
        """Calls to logind are sent at once. Returns the rest of the work, if there is any."""
        match effect:
            case events.Read(path):
                self.sessions.read(path)
                return None
            case events.Alarm():
                return self._escalate(effect)
            case events.Act(action="command", to_lock=(stand_in,)):
                return self._run_command(effect, stand_in)
        calls = [
            logind.lock(self.connection, session) if session.id else self.sessions.find()
            for session in effect.to_lock
        ]
        return self._lock(effect, calls)

    async def _lock(self, act: events.Act, calls: list[Awaitable[object]]) -> None:
        async def follow(session: Session, call: Awaitable[object]) -> bool:
            problem = await _problem_of(call, "lock failed", act.loss)
            if problem or session.id:
                self.report(events.Tried(session.path, act.time, problem))
            return bool(session.id) and not problem

        accepted = await asyncio.gather(*map(follow, act.to_lock, calls))
        locked = [s for s, ok in zip(act.to_lock, accepted, strict=True) if ok]
        locked += act.locked_already
        facts = _facts(act.loss)
        # Ending a session takes a while, and the lock covers it meanwhile.
        if act.to_end and await self._log_out(act.to_end, "lock failed", act.loss):
            audit.info("logged out", **facts, action="logout", sessions=_ids(act.to_end))
        elif not act.repeated and (locked or not act.to_lock):
            action = "lock" if act.action == "logout" else act.action
            event = "locked" if locked else "not locked"
            audit.info(event, **facts, action=action, sessions=_ids(locked))

    async def _run_command(self, act: events.Act, stand_in: Session) -> None:
        try:
            command = Command(self.policy.lock_command, act.loss)
        except Exception as error:  # noqa: BLE001 - whatever went wrong, the lock is still owed
            _log_failure("lock failed", act.loss, error)
            self.report(events.Tried(stand_in.path, act.time, str(error) or repr(error)))
            return
        if act.repeated:
            log.info("running the lock command again", **_facts(act.loss))
        else:
            audit.info("locked", **_facts(act.loss), **command.details)
        self.report(events.Tried(stand_in.path, act.time))
        if problem := await command.problem(_COMMAND_PATIENCE):
            self.report(events.Tried(stand_in.path, act.time, problem))

    async def _log_out(self, sessions: Sequence[Session], failure: str, loss: Loss) -> bool:
        calls = [logind.terminate(self.connection, session) for session in sessions]
        problems = await asyncio.gather(*(_problem_of(call, failure, loss) for call in calls))
        for session in sessions:  # logind sends no signal while a session's processes linger
            self.sessions.read(session.path)
        return not any(problems)

    async def _escalate(self, alarm: events.Alarm) -> None:
        facts, failure = _facts(alarm.loss), "escalation failed"
        problem = f"{alarm.problem} It may still be open."
        audit.critical("lock not confirmed", **facts, problem=problem)
        try:
            if self.policy.escalation == "command":
                command = Command(self.policy.config.escalation_command, alarm.loss)
                audit.warning("escalated", **facts, **command.details)
            elif self.policy.escalation == "logout":
                if (sessions := alarm.to_end) is None:
                    raise BusError("logind has not listed the sessions.")
                if await self._log_out(sessions, failure, alarm.loss):
                    audit.warning("escalated", **facts, action="logout", sessions=_ids(sessions))
        except Exception as error:  # noqa: BLE001 - there is nothing left to try
            _log_failure(failure, alarm.loss, error)


async def _problem_of(call: Awaitable[object], event: str, loss: Loss) -> str:
    """Empty if the call succeeds, or its session has ended."""
    try:
        await call
    except BusError as error:
        if not logind.has_ended(error):
            _log_failure(event, loss, error)
            return str(error) or error.name
    return ""


def _facts(loss: Loss) -> dict[str, str]:
    return {"user": loss.user, "reader": loss.reader, "reason": loss.reason}


def _ids(sessions: Sequence[Session]) -> list[str]:
    return [session.id for session in sessions]


def _log_failure(event: str, loss: Loss, error: Exception) -> None:
    audit.critical(event, **_facts(loss), error=str(error), exc_info=not isinstance(error, Refusal))
