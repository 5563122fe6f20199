"""What a maintainer needs for a model of a token. It holds nothing that identifies its holder."""

import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata

from handlerd.cards import report, survey
from handlerd.cards.card import Found
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context
from handlerd.text import printable
from handlerd.trust import certificates

_PACKAGES = ("pcscd", "libccid", "opensc-pkcs11", "scdaemon", "yubikey-manager")
# libccid puts a reader's serial number in brackets. Some makers put it in the model's name too.
_SERIAL_NUMBER = re.compile(r"\(.*\)|[0-9A-Fa-f]{6,}")


def text(config: Config) -> str:
    with Context() as context:
        cards = context.cards()
    if not cards:
        raise Refusal(Failure.NO_CARD, "Insert the token that the report is to describe.")
    lines = [*_versions()]
    for reader, counter in cards.items():
        lines += ["", f"Reader: {_SERIAL_NUMBER.sub('(hidden)', reader)}"]
        try:
            with Connection(reader, counter) as link, link.transaction():
                lines.extend(_card(link, config))
        except Refusal as refusal:
            lines.append(f"Stopped: {refusal}")
    return "".join(f"{printable(line)}\n" for line in lines)


def _versions() -> Iterator[str]:
    yield f"handlerd {metadata.version('handlerd')}, Python {platform.python_version()}"
    with suppress(OSError):
        yield platform.freedesktop_os_release()["PRETTY_NAME"]
    if shutil.which("dpkg-query"):
        argv = ["dpkg-query", "--show", "--showformat=${Package} ${Version}\n", *_PACKAGES]
        listed = subprocess.run(argv, capture_output=True, text=True, check=False).stdout
        yield from (line for line in listed.splitlines() if not line.endswith(" "))


def _card(link: Connection, config: Config) -> Iterator[str]:
    yield f"USB id: {link.features.usb_id or 'none'}; pinpad: {'yes' if link.has_pinpad else 'no'}"
    yield f"ATR: {link.atr.hex(' ').upper()}; T={int(not link.t0)}"
    yield from report.answers(link)
    yield f"Modules: {', '.join(path.name for path in config.pkcs11_modules) or 'none'}"
    found = survey.whole(link, config)
    yield from (f"Key: {key.card.profile}, {_kind(key)}" for key in found.keys)
    yield f"Ways to recognise it for locking: {len(found.serials)}"
    if found.failure:
        yield f"Not read: {found.failure}"


def _kind(key: Found) -> str:
    with suppress(Refusal):
        return certificates.key_name(certificates.parse(key.der)) if key.der else "hidden"
    return "damaged certificate"
