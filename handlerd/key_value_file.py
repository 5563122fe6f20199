"""Files of `key=value` lines, like the certenroller.conf of NIST IR 7206.

They hold secret keys, so error messages quote only the names of known settings.
"""

import difflib
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from handlerd import files
from handlerd.errors import Refusal, bad_setup

_QUOTED = re.compile(r"""(?:"(.*?)"|'(.*?)'|“(.*?)”)\s*(?:#.*)?""")


class Properties:
    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        spelling = {name.lower(): name for name in names}
        text = files.decode(files.read_bytes(path, 64 << 10), "replace")  # comments may be "ANSI"
        for number, line in enumerate(text.split("\n"), 1):
            key, equals, value = (part.strip() for part in line.strip("\x1a").partition("="))
            if key.startswith("#") or not (key or equals):
                continue
            if not equals or "\0" in value:
                raise bad_setup(f"{path}: line {number} is not key=value")
            if (name := spelling.get(key.lower())) is None:
                close = difflib.get_close_matches(key[:40], names, n=1)
                hint = f"did you mean {close[0]}?" if close else f"expected {', '.join(names)}"
                raise bad_setup(f"{path}: line {number} has an unknown key; {hint}")
            if name in self._values:
                raise bad_setup(f"{path}: line {number} gives {name} a second time")
            quoted = _QUOTED.fullmatch(value)
            value = "".join(quoted.groups("")) if quoted else re.split(r"\s+#", value)[0]
            if "\N{REPLACEMENT CHARACTER}" in value:
                raise bad_setup(f"{path}: line {number} is not UTF-8; save the file as UTF-8")
            self._values[name] = value

    def get(self, name: str) -> str:
        """Empty if it is not set."""
        return self._values.get(name, "")

    def error(self, name: str, problem: str) -> Refusal:
        return bad_setup(f"{self.path}: {name}: {problem}")

    def choice(self, name: str, *allowed: str) -> str:
        """The first choice is the default."""
        if (value := self.get(name).lower() or allowed[0]) not in allowed:
            raise self.error(name, f"expected {' or '.join(allowed)}")
        return value

    def hex(self, name: str, sizes: Collection[int], default: bytes = b"") -> bytes:
        text = self.get(name).lower().removeprefix("0x").replace(":", "")
        try:
            if len(value := bytes.fromhex(text) or default) in sizes:
                return value
        except ValueError:
            pass
        digits = [str(size * 2) for size in sizes]
        count = " or ".join(digits) if len(digits) < 4 else f"{digits[0]} to {digits[-1]}"
        raise self.error(name, f"expected {count} hexadecimal digits")
