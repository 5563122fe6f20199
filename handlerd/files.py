"""Reading files as people save them, and writing ours so that a crash never leaves half of one."""

import codecs
import grp
import os
import shlex
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from handlerd.errors import bad_setup

_GROUP = "handlerd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def exists(path: Path) -> bool:
    """Unlike `Path.exists`, this never takes a file that it cannot reach for an absent one."""
    try:
        path.stat()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise bad_setup(f"{path}: {error.strerror}") from None
    return True


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        # Non-blocking, so that opening a named pipe cannot hang.
        with open(path, "rb", opener=lambda name, mode: os.open(name, mode | os.O_NONBLOCK)) as f:
            if not stat.S_ISREG(os.fstat(f.fileno()).st_mode):
                raise bad_setup(f"{path}: not a regular file")
            data = f.read(limit + 1)
    except OSError as error:
        raise bad_setup(f"{path}: {error.strerror}") from None
    if len(data) > limit:
        raise bad_setup(f"{path}: larger than the limit of {limit // 1024} KiB")
    return data


def read_protected(path: Path, limit: int) -> bytes:
    """For files that decide who may log in: only root may be able to change them."""
    check_protected(path)
    return read_bytes(path, limit)


def check_protected(path: Path) -> None:
    """Raise if anyone but root and ourselves could change it, or put another in its place."""
    # In a user namespace, root's files show another owner: that of the root directory.
    owners = {0, os.geteuid(), os.stat("/").st_uid}
    path = path.absolute()
    real = Path(os.path.realpath(path))
    for part in dict.fromkeys((real, *real.parents, path, *path.parents)):
        try:
            status = part.lstat()
        except OSError:
            continue  # reading it will say so
        # In a sticky directory such as /tmp, others cannot replace what is ours.
        harmless = stat.S_ISLNK(status.st_mode) or (status.st_mode & stat.S_ISVTX and part != real)
        if status.st_uid not in owners:
            problem, fix = "belongs to another account", "chown root"
        elif status.st_mode & 0o022 and not harmless:
            problem, fix = "can be written by others", "chmod go-w"
        else:
            continue
        where = "it" if part == path else part
        raise bad_setup(f"{path}: {where} {problem}; run `{fix} {shlex.quote(str(part))}`")


def check_secret(path: Path) -> None:
    """Raise unless it is protected, and only its owner and the daemon's group can read it."""
    check_protected(path)
    try:
        status = path.stat()
    except OSError:
        return  # reading it will say so
    try:
        shared = status.st_gid not in (0, grp.getgrnam(_GROUP).gr_gid)
        fix = f"chgrp {_GROUP} {{0}}; chmod 640 {{0}}"
    except KeyError:
        shared, fix = status.st_gid != 0, "chmod 600 {0}"
    if status.st_mode & (0o044 if shared else 0o004):
        fix = fix.format(shlex.quote(str(path)))
        raise bad_setup(f"{path}: others can read these keys; run `{fix}`")


def read_text(path: Path, limit: int) -> str:
    try:
        return decode(read_bytes(path, limit))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise bad_setup(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None


def decode(data: bytes, errors: str = "strict") -> str:
    """UTF-8, or what a byte-order mark or the zero bytes of UTF-16 show; any line ending."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    text = data.decode(encoding or "utf-8-sig", errors)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def make_directory(path: Path, mode: int) -> None:
    """Create it with exactly this mode, whatever the umask; leave an existing one alone."""
    if os.path.lexists(path):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with _errors_naming(path):
        fresh = Path(tempfile.mkdtemp(dir=path.parent, prefix="."))  # a crash leaves no wrong mode
        try:
            fresh.chmod(mode)
            fresh.rename(path)
        except OSError:
            fresh.rmdir()
            if not path.is_dir():
                raise
    sync_directory(path.parent)


def write_atomically(path: Path, data: bytes, mode: int) -> None:
    with _errors_naming(path):
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".", suffix=".tmp")
        try:
            with open(descriptor, "wb") as file:
                os.fchmod(descriptor, mode)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            os.replace(temporary, path)
        finally:
            Path(temporary).unlink(missing_ok=True)
    sync_directory(path.parent)


def check_writable(directory: Path) -> None:
    """Raise OSError unless a file can be created in it."""
    with _errors_naming(directory):
        tempfile.TemporaryFile(dir=directory).close()


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """The name of a temporary file means nothing to the person who reads the error."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
