"""Run the daemon: watch every reader, authenticate cards, and publish the transitions on the
system bus. It stays in the foreground, logs to standard error, and reloads on SIGHUP."""

import argparse
import os

from handlerd import config, files, logs
from handlerd.cli import terminal
from handlerd.daemon import trust_files
from handlerd.daemon.daemon import Daemon
from handlerd.errors import bad_setup


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_trace_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    logs.configure()
    files.check_protected((settings := config.load()).state_dir)
    trust_files.check_at_start(settings)
    try:
        files.make_directory(settings.runtime_dir, 0o750)
        os.listdir(settings.runtime_dir)
    except OSError as error:
        fix = "; start handlerd.service, or run this as root" * isinstance(error, PermissionError)
        raise bad_setup(f"runtime_dir: {settings.runtime_dir}: {error.strerror}{fix}") from None
    terminal.run_until_stopped(Daemon(settings).run())
