"""The debts in the agent's record, which its next run takes over."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from handlerd.machine.lock.debt import UNSENT, Debt
from handlerd.machine.lock.events import Lock, Lost, Origin


def dump(debts: Iterable[Debt], not_taken_over: Iterable[Lost]) -> dict[str, Any]:
    rows = [(lost.lock, lost.time, lost.origin is Origin.HANDLED) for lost in not_taken_over]
    rows += [(debt.lock, debt.time, debt.state not in UNSENT) for debt in debts]
    return {"debts": [asdict(lock) | {"time": time, "sent": sent} for lock, time, sent in rows]}


def parse(content: dict[str, Any]) -> list[Lost]:
    if "debts" not in content:  # the first release's record
        return [
            Lost(Lock(user, str(reader), str(reason)), int(content["locked_at"][user]))
            for user, (reader, reason) in content["owed"].items()
        ]
    return [
        Lost(
            Lock(str(debt["user"]), str(debt["reader"]), str(debt["reason"])),
            int(debt["time"]),
            Origin.HANDLED if debt["sent"] else Origin.SEEN,
        )
        for debt in content["debts"]
    ]
