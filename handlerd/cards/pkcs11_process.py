"""Starting, asking and ending the process that runs a PKCS#11 module (pkcs11_child.py)."""

import json
import os
import re
import select
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from handlerd import files
from handlerd.cards.apdu import Link, is_in_use
from handlerd.cards.sharing import Use
from handlerd.errors import Failure, Refusal, bad_setup

SECONDS = 20.0  # for one request; a slow card has many certificates to read
_EXIT_SECONDS = 1.0
_MAX_ANSWER = 2 << 20
_DESCRIPTION_SIZE = 64  # bytes; a module cuts a longer name of a reader short
_NOT_ITS_CARD = ("TokenNotRecognised", "TokenNotPresent")
_OPENSC_SETTINGS = ("/etc/opensc/opensc.conf", "/etc/opensc.conf")


@runtime_checkable
class SharedLink(Link, Protocol):
    """A link that can let a child process make its own connection to the card."""

    children: "Children"

    @property
    def reader(self) -> str: ...

    def other_readers(self) -> dict[str, bool]:
        """Whether each holds a card."""

    def to_other(self, reader: str) -> AbstractContextManager[Link]: ...

    def released(self) -> AbstractContextManager[None]:
        """Leave the transaction for a while. Fails if the insertion is over afterwards."""


class ModuleError(Refusal):
    def __init__(self, module: Path, what: str, name: str = "") -> None:
        super().__init__(Failure.CARD_ERROR, f"The PKCS#11 module {module.name} {what}.")
        self.name = name  # of python-pkcs11's exception


class Child:
    """Its requests wait for the card, so the caller must not hold a transaction."""

    def __init__(self, module: Path, ignored_readers: Iterable[str]) -> None:
        files.check_protected(module)
        self.tokens: list[dict[str, Any]] = []  # those in our reader, each with its keys
        self._module = module
        with open(os.memfd_create("opensc.conf"), "wb") as settings:
            settings.write(_opensc_settings(ignored_readers))
            settings.flush()
            self._process = subprocess.Popen(
                [sys.executable, "-PB", "-m", "handlerd.cards.pkcs11_child", str(module)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                pass_fds=[settings.fileno()],
                # OpenSC would cache the certificates, and give the old ones after a renewal.
                env=os.environ
                | {"XDG_CACHE_HOME": os.devnull, "OPENSC_CONF": f"/dev/fd/{settings.fileno()}"},
            )

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def ask(self, name: str, seconds: float = 0, **arguments: object) -> Any:
        answer = self._exchange(json.dumps([name, arguments]), seconds or SECONDS)
        if (problem := answer.get("error")) == "NotLoaded":
            raise bad_setup(f"cards.pkcs11.modules: {self._module} cannot be loaded")
        if problem:
            raise ModuleError(self._module, f"reports an error ({problem})", problem)
        return answer

    def read_tokens(self, reader: str, rivals: list[str]) -> None:
        """Raises if the name of a slot also fits one of the other readers."""
        for slot, description in self.ask("slots")["slots"]:
            if not _describes(description, reader):
                continue
            if any(_describes(description, other) for other in rivals):
                raise ModuleError(self._module, "gives two readers with cards the same name")
            try:
                self.tokens.append(self.ask("token", slot=slot))
            except ModuleError as error:
                if error.name not in _NOT_ITS_CARD:
                    raise

    def end(self, patience: float = _EXIT_SECONDS) -> None:
        with self._process as process:
            assert process.stdin
            process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
            process.kill()

    def kill(self) -> None:
        """For any thread. A request that is waiting then fails."""
        self._process.kill()

    def _exchange(self, request: str, seconds: float) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        deadline, answer, what = time.monotonic() + seconds, b"", "has crashed"
        with suppress(OSError, ValueError):
            self._process.stdin.write(request.encode() + b"\n")
            waiting = select.poll()
            waiting.register(self._process.stdout, select.POLLIN)
            while len(answer) < _MAX_ANSWER:
                if not waiting.poll(max(deadline - time.monotonic(), 0) * 1000):
                    what = "does not answer"
                    break
                if not (part := os.read(self._process.stdout.fileno(), 1 << 16)):
                    break
                if (answer := answer + part).endswith(b"\n"):
                    return json.loads(answer)
        self.end(0)
        raise ModuleError(self._module, what)


class Children:
    """The processes for one insertion of a card. Keeping one from the prompt to the answer saves
    its module from reading the card again."""

    def __init__(self, on_start: Callable[[Link], None] = lambda _: None) -> None:
        self._on_start = on_start
        self._running: dict[Path, Child] = {}
        self._killed = False

    def __bool__(self) -> bool:
        return bool(self._running)

    def get(self, module: Path) -> Child | None:
        child = self._running.get(module)
        return child if child and child.is_running else None

    def start(self, link: SharedLink, module: Path) -> Child:
        """A new process, which has read the card."""
        self._on_start(link)
        others = link.other_readers()
        hidden = [name for name in others if _start_of(name) not in link.reader]
        if "opensc" in module.name:
            others = {name: others[name] for name in others if name not in hidden}
        rivals = [name for name, has_card in others.items() if has_card]
        with link.released(), _restored(link, rivals):
            self.end(module)
            child = self._running[module] = Child(module, map(_start_of, hidden))
            try:
                if self._killed:  # while the process was starting
                    child.kill()
                child.read_tokens(link.reader, rivals)
            except BaseException:
                self.end(module)
                raise
        return child

    def end(self, *modules: Path) -> None:
        """By default, all of them."""
        for module in modules or [*self._running]:
            if child := self._running.pop(module, None):
                child.end()

    def kill(self) -> None:
        """The card has left. For any thread."""
        self._killed = True
        for child in [*self._running.values()]:
            child.kill()


@contextmanager
def _restored(link: SharedLink, readers: list[str]) -> Iterator[None]:
    """A module probes every card when it loads, which can deselect gpg's applet."""
    uses = {}
    for reader in readers:
        with suppress(Refusal), link.to_other(reader) as other:
            if is_in_use(other) and (use := Use.of(other)).aid:
                uses[reader] = use
    try:
        yield
    finally:
        for reader, use in uses.items():
            with suppress(Refusal), link.to_other(reader) as other:
                if Use.of(other) != use:
                    use.restore(other)


def _opensc_settings(ignored_readers: Iterable[str]) -> bytes:
    """The machine's settings, with these readers hidden."""
    text = b""
    for path in filter(None, (os.environ.get("OPENSC_CONF"), *_OPENSC_SETTINGS)):
        with suppress(OSError):
            text = text or Path(path).read_bytes()
    if not (names := ", ".join(f'"{name}"' for name in ignored_readers)):
        return text
    line = f" ignored_readers = {names};\n".encode()
    # Of two blocks with the same name, OpenSC reads only the first.
    blocks = text + b"\napp default {}\n"
    return re.sub(rb"(?m)^\s*app\s[^{#]*\{", lambda start: start[0] + line, blocks)


def _start_of(reader: str) -> str:
    """As much of the name as can stand in OpenSC's settings, which match any part of a name."""
    return re.split(r'[^ -~]|["\\]', reader)[0]


def _describes(description: str, reader: str) -> bool:
    cut_short = len(description.encode()) >= _DESCRIPTION_SIZE - 3
    return reader == description or (
        cut_short and reader.startswith(description.removesuffix("..."))
    )
