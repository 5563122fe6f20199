"""Fetch the CRLs and OCSP answers for the CAs and for every card that is enrolled or has been used
here, then have the daemon lock whoever is authenticated by a revoked one. Needs root;
handlerd-refresh.timer runs it every hour. The exit status is 1 if anything could not be fetched."""

import argparse
import json
import os
from dataclasses import asdict

from handlerd import config, logs
from handlerd.cli import enrollments, terminal
from handlerd.errors import bad_setup
from handlerd.text import printable
from handlerd.trust.revocation.cache import Cache
from handlerd.trust.revocation.refresh import Refresh


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> int:
    logs.configure()
    settings, results = config.load(), []
    cache = Cache(settings.state_dir).fetched
    nearest = next(path for path in (cache, *cache.parents) if os.path.exists(path))
    if not os.access(nearest, os.W_OK):
        raise bad_setup(f"{cache}: Permission denied; run this as root")
    try:
        for result in Refresh(settings).run():
            results.append(result)
            if not arguments.json:
                status = "" if result.ok else "failed: "
                print(
                    printable(f"{result.kind} {result.source}: {status}{result.detail}"), flush=True
                )
    finally:
        enrollments.tell_daemon()
    if arguments.json:
        print(json.dumps([asdict(result) for result in results]))
    elif not results:
        print("No card here is from a CA, so there is nothing to fetch.")
    return int(not all(result.ok for result in results))
