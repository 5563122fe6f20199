"""Lets kinit have a few signatures from the card that has just logged someone in.

The PIN stays here. The caller of the login gets a random name for it, which works for a short
time, and only while that very insertion is authenticated.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from handlerd.cards.card import Found
from handlerd.errors import Failure, Refusal
from handlerd.trust import certificates
from handlerd.trust.accounts.lookup import Answer

SECONDS = 30.0
_SIGNATURES = 3  # a KDC may ask again, for other parameters or because of the clock
_DIGEST_INFO_SIZES = range(35, 84)  # from SHA-1 to SHA-512


@dataclass
class Grant:
    user: str
    key: Found
    pin: str = field(repr=False)
    left: int = _SIGNATURES


class Grants:
    """Those of one insertion. It runs on the event loop."""

    def __init__(self) -> None:
        self._open: dict[str, Grant] = {}

    def give(self, user: str, accepted: Answer, pin: str) -> str:
        """The grant's name and the certificate. Empty if Kerberos cannot use this key."""
        certificate = accepted.certificate
        if not certificate or not certificates.suits_kerberos(certificate):
            return ""
        self._open[name := secrets.token_hex(16)] = Grant(user, accepted.key, pin)
        asyncio.get_running_loop().call_later(SECONDS, self.end, name)
        return f"{name} {certificates.to_der(certificate).hex()}"

    def user_of(self, name: str) -> str:
        return self._open[name].user if name in self._open else ""

    def use(self, name: str, digest: bytes) -> Grant:
        if len(digest) not in _DIGEST_INFO_SIZES or digest[0] != 0x30:
            raise Refusal(Failure.NOT_EXPECTED, "Only a DigestInfo can be signed.")
        if not (grant := self._open.get(name)):
            raise Refusal(Failure.PERMISSION_DENIED, "This grant has ended.")
        grant.left -= 1
        if not grant.left:
            self.end(name)
        return grant

    def end(self, *names: str) -> None:
        """By default, all of them."""
        for name in names or [*self._open]:
            self._open.pop(name, None)


class Touches:
    """The readers whose key waits for a touch before it signs for a ticket."""

    def __init__(self, publish: Callable[[], None]) -> None:
        self.readers: set[str] = set()
        self._publish = publish

    @contextmanager
    def asking(self, reader: str, needed: bool) -> Iterator[None]:
        if needed:
            self.readers.add(reader)
            self._publish()
        try:
            yield
        finally:
            self.readers.discard(reader)
            self._publish()
