"""The CRL files, each indexed once for as long as it stays the same.

A login waits for a large new list only if that may be about its card.
"""

import os
import re
import threading
from collections.abc import Collection
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from cryptography import x509

from handlerd import files
from handlerd.config import Config
from handlerd.errors import Refusal, bad_setup
from handlerd.trust.authorities import Authorities
from handlerd.trust.reading import asn1, bundles, der
from handlerd.trust.revocation.cache import Cache, receipt
from handlerd.trust.revocation.crl_index import Listing
from handlerd.trust.revocation.indexer import Index, Indexer, Job, index

_SMALL = 128 << 10
_CHUNK = 1 << 20
_TIME_TAGS = (b"\x17", b"\x18")  # in an entry, the date follows the serial number


@dataclass(frozen=True)
class Unread:
    """Something that was fetched, is here, and cannot be read."""

    problem: str
    issuer: str = ""  # empty if even that cannot be read


@dataclass
class Lists:
    listings: list[Listing] = field(default_factory=list)
    problems: list[Refusal] = field(default_factory=list)  # configured files that cannot be used
    unread: list[Unread] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what else was not used
    partial: bool = False  # a new version of a list is still being indexed
    try_again: bool = False


@dataclass
class _File:
    version: tuple[object, ...]
    index: Future[Index]
    previous: Index | None


_lock = threading.Lock()
_known: dict[Path, _File] = {}
_indexer = Indexer()


def load(config: Config, cas: Authorities) -> tuple[list[Listing], list[Refusal]]:
    """The lists, and what is wrong with the configured files that gave none."""
    found = collect(config, cas)
    return found.listings, found.problems


def collect(
    config: Config, cas: Authorities, only_for: Collection[x509.Certificate] | None = None
) -> Lists:
    """With `only_for`, a list that is being indexed and has none of their serial numbers is not
    waited for."""
    found, fetched = Lists(), {}
    try:
        fetched = {path: Job(path, True, True, True) for path in Cache(config.state_dir).crls()}
    except Refusal as refusal:
        found.unread.append(Unread(str(refusal)))
    configured = {path: Job(path, False, False) for path in cas.with_crls}
    for entry in config.crl_files:
        try:
            for path, named in bundles.expand([entry], bundles.ALL_BUT_BACKUPS, found.notes.append):
                files.check_protected(path)
                strict = named or bool(re.search(bundles.CRL_NAMES, path.name, re.IGNORECASE))
                configured[path] = Job(path, named, strict)
        except Refusal as refusal:
            found.problems.append(refusal)
    with _lock:
        for path in _known.keys() - fetched.keys() - configured.keys():
            del _known[path]
    started: dict[Path, _File | Index] = {}
    for path, job in (fetched | configured).items():  # all, so that one process reads them all
        try:
            started[path] = _start(job, cas)
        except Refusal as refusal:
            started[path] = Index(problem=str(refusal))
    for path, file in started.items():
        result = file if isinstance(file, Index) else _result(path, file, only_for, found)
        found.listings += [replace(one, configured=path in configured) for one in result.listings]
        found.try_again |= result.try_again
        if path in configured:
            found.problems += [bad_setup(result.problem)] if result.problem else []
            found.notes += result.notes if path not in cas.with_crls else []
        elif result.problem and os.path.lexists(path):
            issuers = receipt(path, "issuers") or [_issuer_of(path)]
            found.unread += [Unread(result.problem, issuer) for issuer in issuers]
    return found


def _result(
    path: Path, file: _File, only_for: Collection[x509.Certificate] | None, found: Lists
) -> Index:
    if only_for is None or file.index.done() or (only_for and _may_list(path, only_for)):
        if only_for:
            _indexer.hurry(file.index)
        result, file.previous = file.index.result(), None
        return result
    found.partial = True
    return file.previous or Index()


def _issuer_of(path: Path) -> str:
    """From the start of a list in DER, whatever follows."""
    with suppress(OSError, ValueError, IndexError), path.open("rb") as file:
        head, position = file.read(4096), 0
        for _ in ("the list", "its signed part"):
            position += 2 + max(head[position + 1] - 0x80, 0)
        names: list[der.Element] = []  # of its algorithm, and of its issuer
        while len(names) < 2 and head[0] == der.SEQUENCE:
            position = (part := der.element(head, position)).end
            names += [part] * (part.tag == der.SEQUENCE)
        return asn1.comparable_bytes(head[names[1].start : names[1].end])
    return ""


def _start(job: Job, cas: Authorities) -> _File:
    try:
        status = job.path.stat()
    except OSError as error:
        raise bad_setup(f"{job.path}: {error.strerror}") from None
    small = files.read_bytes(job.path, bundles.MAX_CRL) if status.st_size <= _SMALL else None
    stamp = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    version = cas, job, stamp, hash(small)
    with _lock:
        old = _known.get(job.path)
        done = old.index.result() if old and old.index.done() else None
        failed = done and done.try_again
        if old and old.version == version and not failed:
            return old
        # A listing names its signers by their place among the CAs.
        previous = (done or old.previous) if old and old.version[0] is cas and not failed else None
        result = _indexer.submit(job, cas.all) if small is None else Future[Index]()
        if small is not None:
            result.set_result(index(small, job, cas.all))
        file = _known[job.path] = _File(version, result, previous)
        return file


def _may_list(path: Path, wanted: Collection[x509.Certificate]) -> bool:
    """False if the file is one whole list in DER that has none of these serial numbers."""
    serials = []
    for certificate in wanted:
        signed = certificate.tbs_certificate_bytes
        serial = next(part for part in der.children(signed, der.element(signed)) if part.tag == 2)
        serials += [signed[serial.start : serial.end] + tag for tag in _TIME_TAGS]
    try:
        with path.open("rb") as file:
            data = file.read(_CHUNK)
            size = os.fstat(file.fileno()).st_size
            is_der = data[:2] == b"\x30\x83" and int.from_bytes(data[2:5]) + 5 == size
            is_der |= data[:2] == b"\x30\x84" and int.from_bytes(data[2:6]) + 6 == size
            while is_der and not any(serial in data for serial in serials):
                if not (more := file.read(_CHUNK)):
                    return False
                data = data[-256:] + more
    except OSError:
        pass
    return True
