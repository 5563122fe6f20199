"""Run inside a desktop: raise the lock screen's prompt when your card goes in, confirm locks on
Xfce and Cinnamon, and show notifications. The package starts it with the desktop. Locking works
without it."""

import argparse

from handlerd import logs
from handlerd.cli import terminal
from handlerd.session.service import serve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def execute(arguments: argparse.Namespace) -> None:
    logs.configure()
    terminal.run_until_stopped(serve())
