"""Lock a person's local graphical logins through logind when their card leaves, or when the
daemon vanishes while it watches their card. Run by root it serves every account; run by anyone
else, that account only."""

import argparse
import hashlib
import os
from pathlib import Path

from handlerd import accounts, config, logs
from handlerd.cli import terminal
from handlerd.lock import actions
from handlerd.lock.agent import Agent
from handlerd.record import Record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--command",
        metavar="PROGRAM",
        help="run this in place of asking logind, without a shell; arguments may follow inside "
        "the same quotes. It gets HANDLERD_USER, HANDLERD_READER and HANDLERD_REASON",
    )


def execute(arguments: argparse.Namespace) -> None:
    action: actions.Action = (
        actions.Logind() if arguments.command is None else actions.Command(arguments.command)
    )
    if uid := os.getuid():
        user = accounts.own_name()
        directory = Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{uid}", "handlerd")
    else:
        user, directory = None, config.load().runtime_dir
    logs.configure()
    # Agents with different actions may run side by side, each with its own record.
    record = Record(
        directory / f"agent-{hashlib.sha256(os.fsencode(action.name)).hexdigest()[:12]}.json"
    )
    terminal.run_until_stopped(Agent(action, record, user).run())
