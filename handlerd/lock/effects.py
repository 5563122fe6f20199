"""Carries out the lock machine's effects, logs them, and reports their results."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.peers.session_watcher import SessionWatcher
from handlerd.errors import Refusal
from handlerd.lock import actions
from handlerd.lock.policy import Policy
from handlerd.logs import audit, log
from handlerd.machine.lock import events
from handlerd.machine.lock.events import Lock, Session

_COMMAND_PATIENCE = 2.0


@dataclass(frozen=True)
class Performer:
    policy: Policy
    connection: Connection
    sessions: SessionWatcher
    report: Callable[[events.Event], None]

    async def perform(self, effect: events.Effect) -> None:
        match effect:
            case events.FindSessions():
                await self._find_sessions(effect)
            case events.Act():
                await self._act(effect)
            case events.Repeat():
                await self._repeat(effect)
            case events.Alarm():
                await self._escalate(effect)

    async def _find_sessions(self, effect: events.FindSessions) -> None:
        try:
            await self.sessions.find()
        except BusError as error:
            _log_failure("lock failed", effect.lock, error)
            self.report(events.Acted(effect.debt, ok=False))

    async def _act(self, act: events.Act) -> None:
        sent: list[str] = []
        command, ok = None, True
        try:
            if act.action == "command":
                command = actions.Command(self.policy.lock_command, act.lock)
                audit.info("locked", **asdict(act.lock), **command.details)
            elif act.action == "none":
                audit.info("not locked", **asdict(act.lock), action="none")
            else:
                await self._lock_or_log_out(act, sent)
        except Exception as error:  # noqa: BLE001 - whatever went wrong, the lock is still owed
            _log_failure("lock failed", act.lock, error)
            ok = False
        self.report(events.Acted(act.debt, ok, tuple(sent)))
        if command:
            await self._await_command(act.debt, command)

    async def _lock_or_log_out(self, act: events.Act, sent: list[str]) -> None:
        # Ending a session takes a while, and the lock covers it meanwhile.
        await actions.lock(self.connection, act.to_lock, sent)
        await actions.log_out(self.connection, act.to_end)
        if act.to_end:
            event, action, sessions = "logged out", "logout", act.to_end
        else:
            sessions = act.to_lock + act.locked_already
            event, action = "locked" if sessions else "not locked", "lock"
        audit.info(event, **asdict(act.lock), action=action, sessions=_ids(sessions))
        self.sessions.refresh()

    async def _await_command(self, debt: int, command: actions.Command) -> None:
        seconds = min(self.policy.config.confirm_timeout or _COMMAND_PATIENCE, _COMMAND_PATIENCE)
        self.report(events.CommandResult(debt, await command.problem(seconds)))

    async def _repeat(self, repeat: events.Repeat) -> None:
        try:
            if repeat.sessions:
                await actions.lock(self.connection, repeat.sessions, [])
                self.sessions.refresh()
            else:
                command = actions.Command(self.policy.lock_command, repeat.lock)
                log.info("running the lock command again", **asdict(repeat.lock))
                await self._await_command(repeat.debt, command)
        except Exception as error:  # noqa: BLE001 - the machine decides on the next try
            _log_failure("lock failed", repeat.lock, error)
            if not repeat.sessions:
                self.report(events.CommandResult(repeat.debt, str(error)))

    async def _escalate(self, alarm: events.Alarm) -> None:
        facts = asdict(alarm.lock)
        problem = f"{alarm.problem} It may still be open."
        audit.critical("lock not confirmed", **facts, problem=problem)
        try:
            if self.policy.escalation == "command":
                command = actions.Command(self.policy.config.escalation_command, alarm.lock)
                audit.warning("escalated", **facts, **command.details)
            elif self.policy.escalation == "logout":
                if alarm.to_end is None:
                    raise BusError("logind has not listed the sessions.")
                await actions.log_out(self.connection, alarm.to_end)
                audit.warning("escalated", **facts, action="logout", sessions=_ids(alarm.to_end))
                self.sessions.refresh()
        except Exception as error:  # noqa: BLE001 - there is nothing left to try
            _log_failure("escalation failed", alarm.lock, error)


def _ids(sessions: Sequence[Session]) -> list[str]:
    return [session.id for session in sessions]


def _log_failure(event: str, lock: Lock, error: Exception) -> None:
    audit.critical(event, **asdict(lock), error=str(error), exc_info=not isinstance(error, Refusal))
