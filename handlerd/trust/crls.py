"""The CRL files, each boiled down once for as long as it stays the same.

A large one is read by a process of its own (this module, run as a program). That keeps its memory
out of the daemon, and its seconds of parsing from delaying a lock.
"""

import pickle
import sys
import threading
from dataclasses import replace
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

from handlerd import files
from handlerd.config import Config
from handlerd.errors import Refusal, bad_setup
from handlerd.trust import bundles, certificates
from handlerd.trust.authorities import Authorities
from handlerd.trust.cache import Cache
from handlerd.trust.crl_index import Listing, boil_down

_SMALL = 128 << 10
_lock = threading.Lock()
_known: dict[Path, tuple[object, list[Listing] | str]] = {}


def load(config: Config, cas: Authorities) -> tuple[list[Listing], list[Refusal]]:
    """The lists, and what is wrong with the configured files that gave none.

    A fetched file that is damaged only means that its information is missing.
    """
    listings: list[Listing] = []
    problems: list[Refusal] = []
    configured: dict[Path, bool] = {}
    for entry in config.crl_files:
        try:
            configured.update(bundles.expand([entry], bundles.CRL_NAMES))
        except Refusal as refusal:
            problems.append(refusal)
    sources = dict.fromkeys(Cache(config.state_dir).crls(), True) | configured
    with _lock:
        for path in _known.keys() - sources.keys():
            del _known[path]
        for path, needed in sources.items():
            try:
                found = _read(path, needed, cas)
                listings += [replace(listing, configured=path in configured) for listing in found]
            except Refusal as refusal:
                problems += [refusal] if path in configured else []
    return listings, problems


def _read(path: Path, needed: bool, cas: Authorities) -> list[Listing]:
    try:
        status = path.stat()
    except OSError as error:
        raise bad_setup(f"{path}: {error.strerror}") from None
    small = files.read_bytes(path, bundles.MAX_CRL) if status.st_size <= _SMALL else None
    stamp = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    version = stamp, hash(small), needed, cas
    if path not in _known or _known[path][0] != version:
        _known.pop(path, None)
        if small is None:
            _known[path] = version, _in_a_process(path, needed, cas)
        else:
            _known[path] = version, boil_down(small, str(path), needed, cas.all)
    if isinstance(result := _known[path][1], str):
        raise bad_setup(result)
    return result


def _in_a_process(path: Path, needed: bool, cas: Authorities) -> list[Listing] | str:
    job = pickle.dumps((path, needed, [certificates.to_der(ca) for ca in cas.all]))
    argv = [sys.executable, "-PB", "-m", __name__]
    try:
        with Popen(argv, stdin=PIPE, stdout=PIPE, stderr=DEVNULL) as process:
            assert process.stdin
            assert process.stdout
            with process.stdin:
                process.stdin.write(job)
            result: list[Listing] | str = pickle.load(process.stdout)  # with no second copy
    except (OSError, EOFError, pickle.UnpicklingError):
        raise bad_setup(f"{path}: the process that reads it has failed") from None
    return result


def _serve() -> list[Listing] | str:
    path, needed, cas = pickle.load(sys.stdin.buffer)
    try:
        data = files.read_bytes(path, bundles.MAX_CRL)
        return boil_down(data, str(path), needed, [certificates.parse(ca) for ca in cas])
    except Refusal as refusal:
        return str(refusal)


if __name__ == "__main__":
    pickle.dump(_serve(), sys.stdout.buffer)
