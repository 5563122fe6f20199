"""The CRL files, each indexed once for as long as it stays the same.

A large one is read by a process of its own (this module, run as a program). That keeps its memory
out of the daemon, and its seconds of parsing from delaying a lock. A login waits for that process
only if the new list may be about its card.
"""

import os
import pickle
import re
import sys
import threading
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

from cryptography import x509

from handlerd import files
from handlerd.config import Config
from handlerd.errors import Refusal, bad_setup
from handlerd.trust import certificates
from handlerd.trust.authorities import Authorities
from handlerd.trust.reading import bundles, der
from handlerd.trust.revocation.cache import Cache
from handlerd.trust.revocation.crl_index import Listing, index_contents
from handlerd.worker import Worker

_SMALL = 128 << 10
_CHUNK = 1 << 20
_TIME_TAGS = (b"\x17", b"\x18")  # in an entry, the date follows the serial number


@dataclass
class Lists:
    listings: list[Listing] = field(default_factory=list)
    problems: list[Refusal] = field(default_factory=list)  # configured files that cannot be used
    notes: list[str] = field(default_factory=list)  # what else was not used
    partial: bool = False  # a new version of a list is still being indexed


@dataclass(frozen=True)
class _Job:
    path: Path
    named: bool  # so it has to hold a CRL
    strict: bool  # it is meant to be a CRL file, so anything damaged may be a CRL


_Index = tuple[list[Listing], list[str], str]  # the lists, the notes, and the problem


@dataclass
class _File:
    version: tuple[object, ...]
    index: Future[_Index]
    previous: _Index | None


_lock = threading.Lock()
_known: dict[Path, _File] = {}


def load(config: Config, cas: Authorities) -> tuple[list[Listing], list[Refusal]]:
    """The lists, and what is wrong with the configured files that gave none."""
    found = collect(config, cas)
    return found.listings, found.problems


def collect(
    config: Config, cas: Authorities, only_for: Collection[x509.Certificate] | None = None
) -> Lists:
    """With `only_for`, a list that is being indexed and has none of their serial numbers is not
    waited for. A fetched file that is damaged only means that its information is missing."""
    found = Lists()
    fetched = {path: _Job(path, True, True) for path in Cache(config.state_dir).crls()}
    configured = {path: _Job(path, False, False) for path in cas.with_crls}
    for entry in config.crl_files:
        try:
            for path, named in bundles.expand([entry], bundles.ALL_BUT_BACKUPS, found.notes.append):
                files.check_protected(path)
                strict = named or bool(re.search(bundles.CRL_NAMES, path.name, re.IGNORECASE))
                configured[path] = _Job(path, named, strict)
        except Refusal as refusal:
            found.problems.append(refusal)
    with _lock:
        for path in _known.keys() - fetched.keys() - configured.keys():
            del _known[path]
    for path, job in (fetched | configured).items():
        try:
            file = _start(job, cas)
            if only_for is None or file.index.done() or _may_list(path, only_for):
                (listings, notes, problem), file.previous = file.index.result(), None
            else:
                (listings, notes, problem), found.partial = file.previous or ([], [], ""), True
        except Refusal as refusal:
            listings, notes, problem = [], [], str(refusal)
        found.listings += [replace(listing, configured=path in configured) for listing in listings]
        if path in configured:
            found.problems += [bad_setup(problem)] if problem else []
            found.notes += notes if path not in cas.with_crls else []
    return found


def _start(job: _Job, cas: Authorities) -> _File:
    try:
        status = job.path.stat()
    except OSError as error:
        raise bad_setup(f"{job.path}: {error.strerror}") from None
    small = files.read_bytes(job.path, bundles.MAX_CRL) if status.st_size <= _SMALL else None
    stamp = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    version = cas, job, stamp, hash(small)
    with _lock:
        if (old := _known.get(job.path)) and old.version == version:
            return old
        previous = None
        if old and old.version[0] is cas:  # a listing names its signers by their place in that
            previous = old.index.result() if old.index.done() else old.previous
        if small is None:
            worker = Worker("CRL")
            index = worker.submit(lambda: _in_a_process(job, cas))
            worker.close()
        else:
            index = Future()
            index.set_result(_index(small, job, cas.all))
        file = _known[job.path] = _File(version, index, previous)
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


def _index(data: bytes, job: _Job, cas: Sequence[x509.Certificate]) -> _Index:
    contents = bundles.read(data)
    strangers = [c for c in contents.certificates if c not in cas]
    notes = [f"the certificate of {certificates.subject(c)} is not used" for c in strangers]
    notes += contents.left_out + contents.damaged
    notes += ["holds no CRL"] * (contents == bundles.Contents())
    listings, problem = [], ""
    try:
        listings = index_contents(contents, str(job.path), cas)
        if job.strict:
            bundles.check(contents, str(job.path), "CRL", job.named and not contents.crls)
    except Refusal as refusal:
        notes, problem = [], str(refusal)
    return listings, [f"{job.path}: {note}" for note in notes], problem


def _in_a_process(job: _Job, cas: Authorities) -> _Index:
    work = pickle.dumps((job.path, job.named, job.strict, [*map(certificates.to_der, cas.all)]))
    argv = [sys.executable, "-PB", "-m", __name__]
    try:
        with Popen(argv, stdin=PIPE, stdout=PIPE, stderr=DEVNULL) as process:
            assert process.stdin
            assert process.stdout
            with process.stdin:
                process.stdin.write(work)
            result: _Index = pickle.load(process.stdout)  # with no second copy
    except (OSError, EOFError, pickle.UnpicklingError):
        with _lock:
            _known.pop(job.path, None)  # so that it is tried again
        return [], [], f"{job.path}: the process that reads it has failed"
    return result


def _serve() -> _Index:
    path, named, strict, cas = pickle.load(sys.stdin.buffer)
    try:
        data = files.read_bytes(path, bundles.MAX_CRL)
    except Refusal as refusal:
        return [], [], str(refusal)
    return _index(data, _Job(path, named, strict), [certificates.parse(ca) for ca in cas])


if __name__ == "__main__":
    pickle.dump(_serve(), sys.stdout.buffer)
