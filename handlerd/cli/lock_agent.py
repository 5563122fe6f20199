"""Lock a person's local graphical logins through logind when their card leaves, or when the
daemon vanishes while it watches their card. The [lock] settings can choose another action. Run by
root it serves every account; run by anyone else, that account only."""

import argparse
import hashlib
import os
from pathlib import Path

from handlerd import accounts, config, logs
from handlerd.cli import terminal
from handlerd.errors import Refusal
from handlerd.lock.actions import parse_command
from handlerd.lock.agent import Agent
from handlerd.lock.policy import Policy
from handlerd.state_file import Record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--command",
        metavar="PROGRAM",
        help="run this in place of the configured action, without a shell; arguments may follow "
        "inside the same quotes. It gets HANDLERD_USER, HANDLERD_READER and HANDLERD_REASON",
    )
    parser.add_argument(
        "--all-users",
        action="store_true",
        help="serve every account although not run by root, as handlerd-lock.service does",
    )


def execute(arguments: argparse.Namespace) -> None:
    command = () if arguments.command is None else parse_command(arguments.command)
    logs.configure()
    try:
        settings = config.load()
    except Refusal as refusal:
        # The daemon may be running on the settings it had before; exiting would lock nobody.
        logs.log.critical("using the default settings", problem=str(refusal))
        settings = config.Config()
    uid = os.getuid()
    if uid == 0:
        user, directory = None, settings.runtime_dir
    elif arguments.all_users:
        user, directory = None, Path(os.environ.get("RUNTIME_DIRECTORY", "/run/handlerd-lock"))
    else:
        user = accounts.own_name()
        directory = Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{uid}", "handlerd")
    # Agents with different commands may run side by side, each with its own record.
    record = Record(
        directory / f"agent-{hashlib.sha256(ascii(command).encode()).hexdigest()[:12]}.json"
    )
    terminal.run_until_stopped(Agent(Policy(settings, user, command), record).run())
