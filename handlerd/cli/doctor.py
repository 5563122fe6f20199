"""Check the configuration, the services, polkit, pcscd, the readers, the card, the enrolment, its
certificate and PAM, and give the fix for each failure. Some checks need root. The exit status is
1 if any has failed."""

import argparse
import asyncio
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from handlerd import accounts, config
from handlerd.cli import terminal
from handlerd.doctor import (
    Finding,
    cards,
    fleet,
    gdm,
    gpg,
    kerberos,
    keyring,
    lock,
    report,
    system,
    watch,
)
from handlerd.errors import Refusal, bad_setup
from handlerd.text import printable
from handlerd.trust.setup import load_checked, notes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "user",
        metavar="USER",
        nargs="?",
        help="the account to check (default: yours, under sudo too)",
    )
    parser.add_argument(
        "--test-lock",
        action="store_true",
        help="then have you pull the card, and see whether the desktop really locks",
    )
    parser.add_argument(
        "--report",
        metavar="FILE",
        type=Path,
        help="only write a description of the inserted token for handlerd's maintainers; "
        "it has no PIN, name, certificate or serial number",
    )
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.report:
        return _write_report(arguments.report)
    user = accounts.meant(arguments.user)
    findings = []
    for finding in _check(user.pw_name, arguments.test_lock):
        if finding in findings:
            continue
        findings.append(finding)
        if not arguments.json:
            print(
                printable(f"{finding.status:<8} {finding.check:<14} {finding.detail}"), flush=True
            )
            if finding.fix:
                print(printable(f"{'':<8} {'  fix':<14} {finding.fix}"), flush=True)
    if arguments.json:
        print(json.dumps([asdict(finding) for finding in findings]))
    return int(any(finding.status == "failed" for finding in findings))


def _write_report(path: Path) -> int:
    text = report.text(config.load())
    try:
        path.write_text(text)
    except OSError as error:
        raise bad_setup(f"{path}: {error.strerror}") from None
    print(printable(f"Wrote {path}. Please read it, and send it to handlerd's maintainers."))
    return 0


def _check(user: str, test_lock: bool) -> Iterator[Finding]:
    yield from system.services()
    yield from system.daemon()
    yield from watch.watched_cards(user)
    yield from system.polkit()
    yield from system.vpcd()
    settings = None
    try:
        settings = load_checked(with_keys=os.geteuid() == 0)
        yield Finding("configuration", "ok", "The settings and the trust files can be read.")
        for note in notes(settings):
            yield Finding(
                "configuration", "warning", note, "If that is as you want it, ignore this."
            )
        yield from system.lock_action(settings)
        yield from system.file_access(settings)
        yield from system.refresh_timer(settings)
        yield from cards.channel_keys(settings)
        yield from cards.hardware(user, settings)
        yield from cards.enrollments(user, settings)
        yield from fleet.directory_service(settings)
        yield from fleet.revocation(user, settings)
        yield from keyring.stored_passwords(user, settings)
        yield from kerberos.tickets(accounts.find(user), settings)
    except Refusal as refusal:
        fix = "Correct that, then run `sudo systemctl reload-or-restart handlerd`."
        yield Finding("configuration", "failed", str(refusal), fix)
    yield from gpg.sharing(accounts.find(user))
    yield from system.pam()
    yield from gdm.smartcard_service()
    yield from system.card_only()
    if test_lock and settings:
        yield asyncio.run(lock.test_lock(user, settings, lambda text: print(text, file=sys.stderr)))
