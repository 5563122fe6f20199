"""The `handlerd` command. A command's module is imported only when it runs."""

import argparse
import importlib.util
import io
import os
import sys
import warnings
from contextlib import suppress
from typing import Any

from handlerd.errors import Failure, Refusal

_GROUPS = {
    "everyday commands": {
        "setup": "set up your token, step by step",
        "status": "show the readers, and who is authenticated",
        "doctor": "check the whole setup, and say how to fix it",
        "enroll": "bind the inserted card to an account",
        "change-pin": "change the inserted card's PIN",
        "pause": "let the card be out for a while without locking",
        "resume": "end a pause",
    },
    "administration": {
        "enrollments": "list the enrolled cards",
        "unenroll": "remove an enrolled card",
        "explain": "say whether a certificate is trusted, whose it is, and why",
        "refresh": "fetch revocation information, and lock for revoked cards",
        "station": "issue, renew and revoke Enroller cards",
    },
    "trying things out": {
        "demo": "try it all with a virtual card, without hardware or root",
        "login": "test a card and its PIN",
        "monitor": "show transitions as they happen",
        "readers": "show each reader, its features and its card",
        "apdu": "send commands to a card or its reader",
    },
    "the remote token": {
        "token": "serve a card to a paired host, over Bluetooth or a Unix socket",
        "pair": "pair a token and its host",
    },
    "started by systemd or the desktop": {
        "run": "run the daemon",
        "lock-agent": "lock the desktop when a card leaves",
        "session": "raise the prompt and show notifications, inside a desktop",
    },
}
COMMANDS = {name: summary for group in _GROUPS.values() for name, summary in group.items()}
_EXIT_CODES = {Failure.BAD_SETUP: 2, Failure.UNKNOWN_USER: 2, Failure.UNAVAILABLE: 3}
_EPILOG = """\
exit status:
  0  success
  1  refused or failed
  2  bad usage, configuration or files
  3  the daemon, the bus or pcscd cannot be reached

The configuration is /etc/handlerd/handlerd.toml, or the file that HANDLERD_CONFIG names.
`handlerd COMMAND --help` describes a command."""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"handlerd {version('handlerd')}")
        parser.exit()


class _GroupedHelp(argparse.ArgumentParser):
    """argparse cannot put commands into groups."""

    def format_help(self) -> str:
        parts = ["usage: handlerd [--help] [--version] COMMAND ...", self.description or ""]
        for title, group in _GROUPS.items():
            lines = (f"  {name:<13}{summary}" for name, summary in group.items())
            parts.append("\n".join([f"{title}:", *lines]))
        return "\n\n".join([*parts, _EPILOG]) + "\n"


def build_parser(load: list[str]) -> argparse.ArgumentParser:
    """Only the commands in `load` get their arguments."""
    parser = _GroupedHelp(
        prog="handlerd",
        description="Pull your smart card and the desktop locks.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        title="commands", metavar="COMMAND", required=True, parser_class=argparse.ArgumentParser
    )
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name in load:
            module = importlib.import_module(f"handlerd.cli.{name.replace('-', '_')}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(execute=module.execute)
    return parser


def _block_unused_imports() -> None:
    """Our libraries import these if they can, which costs several MiB and some time."""
    unused = ["rich", "ssl", "bz2", "lzma"]
    if importlib.util.find_spec("_sha1"):  # then Python has its own hashes, beside OpenSSL's
        unused.append("_hashlib")
    sys.modules.update(dict.fromkeys(unused))  # type: ignore[arg-type]


def _keep_memory_out_of_core_dumps() -> None:
    """Unlike a limit on their size, this also holds for dumps that are piped to a program."""
    with suppress(OSError), open("/proc/self/coredump_filter", "w") as kinds:
        kinds.write("0")


def main() -> int:
    if not sys.warnoptions:  # cryptography warns of oddities in other people's certificates
        warnings.simplefilter("ignore")
    if sys.argv[1:2] in (["run"], ["lock-agent"], ["session"], ["status"]):
        _block_unused_imports()
    if sys.argv[1:2] not in (["lock-agent"], ["session"]):  # no secrets, and others' programs
        _keep_memory_out_of_core_dumps()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may not be UTF-8
    parser = build_parser(sys.argv[1:2])
    arguments = parser.parse_args(sys.argv[1:] or ["--help"])
    if getattr(arguments, "trace", False):
        from handlerd import logs
        from handlerd.pcsc import trace

        logs.configure()
        trace.start()
    try:
        status: int = arguments.execute(arguments) or 0
        sys.stdout.flush()
    except Refusal as refusal:
        from handlerd.cli.terminal import complain

        complain(str(refusal))
        return _EXIT_CODES.get(refusal.failure, 1)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as in `handlerd monitor | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
