"""Indexes large CRLs in another process (this module, run as a program), one after another.

That keeps their memory out of the daemon, and their seconds of parsing from delaying a lock.
"""

import pickle
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

from cryptography import x509

from handlerd import files
from handlerd.errors import Refusal
from handlerd.trust import certificates
from handlerd.trust.authorities import Signers
from handlerd.trust.reading import bundles
from handlerd.trust.revocation import cache
from handlerd.trust.revocation.crl_index import Listing, index_contents


@dataclass(frozen=True)
class Job:
    path: Path
    named: bool  # so it has to hold a CRL
    strict: bool  # it is meant to be a CRL file, so anything damaged may be a CRL
    fetched: bool = False


@dataclass(frozen=True)
class Index:
    listings: list[Listing] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problem: str = ""
    try_again: bool = False  # the problem is not in the file's content


def index(data: bytes, job: Job, cas: Sequence[x509.Certificate]) -> Index:
    contents = bundles.read(data)
    known = set(cas) if contents.certificates else set()
    strangers = [c for c in contents.certificates if c not in known]
    notes = [f"the certificate of {certificates.subject(c)} is not used" for c in strangers]
    notes += contents.left_out + contents.damaged
    notes += ["holds no CRL"] * (contents == bundles.Contents())
    listings = []
    try:
        if job.fetched:
            cache.check(job.path, data)
        listings = index_contents(contents, str(job.path), cas)
        if job.strict:
            bundles.check(contents, str(job.path), "CRL", job.named and not contents.crls)
    except Refusal as refusal:
        return Index(listings, problem=str(refusal))
    return Index(listings, [f"{job.path}: {note}" for note in notes])


class Indexer:
    """Its thread and its process last only while there is work."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[Future[Index], tuple[Job, Signers]] = {}
        self._running = False

    def submit(self, job: Job, cas: Signers) -> Future[Index]:
        result: Future[Index] = Future()
        with self._lock:
            self._waiting[result] = job, cas
            if not self._running:
                threading.Thread(target=self._run, name="CRL", daemon=True).start()
                self._running = True
        return result

    def hurry(self, result: Future[Index]) -> None:
        """Somebody is waiting for this one."""
        with self._lock:
            if result in self._waiting:
                self._waiting = {result: self._waiting[result]} | self._waiting

    def _run(self) -> None:
        process = _Process()
        while True:
            with self._lock:
                if (result := next(iter(self._waiting), None)) is None:
                    self._running = False
                    break
                job, cas = self._waiting.pop(result)
            result.set_result(process.index(job, cas))
        process.end()


class _Process:
    def __init__(self) -> None:
        self._child: Popen[bytes] | None = None
        self._cas: Signers | None = None  # those that it has been sent

    def index(self, job: Job, cas: Signers) -> Index:
        try:
            argv = [sys.executable, "-PB", "-m", __name__]
            self._child = self._child or Popen(argv, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
            assert self._child.stdin
            assert self._child.stdout
            new = None if cas is self._cas else [*map(certificates.to_der, cas)]
            pickle.dump((vars(job), new), self._child.stdin)
            self._child.stdin.flush()
            self._cas = cas
            return Index(**pickle.load(self._child.stdout))
        except Exception:  # noqa: BLE001 - a lack of memory too; a login is waiting for the result
            self.end()
            problem = f"{job.path}: the process that reads it has failed, or was killed"
            return Index(problem=problem, try_again=True)

    def end(self) -> None:
        child, self._child, self._cas = self._child, None, None
        if child:
            with suppress(OSError), child:
                child.kill()


def _serve() -> None:
    cas = Signers()
    while True:  # until it is killed, or the end of its input raises
        fields, new = pickle.load(sys.stdin.buffer)
        job, cas = Job(**fields), cas if new is None else Signers(map(certificates.parse, new))
        try:
            result = index(files.read_bytes(job.path, bundles.MAX_CRL), job, cas)
        except Refusal as refusal:
            result = Index(problem=str(refusal), try_again=True)
        pickle.dump(vars(result), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
