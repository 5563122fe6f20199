"""The host's end of a secure channel. A failure is final: nothing is retried or sent in plain."""

import hashlib
import hmac
import secrets
from dataclasses import dataclass
from enum import IntEnum

from handlerd.cards import apdu, scp
from handlerd.cards.apdu import Command, Link, Response
from handlerd.cards.keys import Keys
from handlerd.errors import Failure, Refusal

CLASS = 0x80
MAX_DATA = 0xDF  # leaves room for the padding and the MAC of every protocol


class Instruction(IntEnum):
    INITIALIZE_UPDATE = 0x50
    EXTERNAL_AUTHENTICATE = 0x82


@dataclass(frozen=True)
class Terms:
    keys: Keys
    protocol: str | None  # a name in `scp.PROTOCOLS`; None takes the one that the card speaks
    level: scp.Level = scp.Level.ENCRYPT

    @property
    def digest(self) -> str:
        """Identifies these settings without revealing their keys."""
        return hashlib.sha256(self.keys.enc + self.keys.mac + repr(self).encode()).hexdigest()


class Channel:
    """Creating it authenticates the card and then the host, to the selected applet."""

    def __init__(self, link: Link, terms: Terms, pads_empty: bool = False) -> None:
        self._link, self.pads_empty = link, pads_empty
        challenge = secrets.token_bytes(8)
        hello = Command(CLASS, Instruction.INITIALIZE_UPDATE, terms.keys.version, 0, challenge, 0)
        self._session = _start(terms, challenge, apdu.send(link, hello))
        proof = self._session.host_cryptogram
        answer = self.send(Command(CLASS, Instruction.EXTERNAL_AUTHENTICATE, terms.level, 0, proof))
        if not answer.ok:
            raise _refused(f"the card answered {answer.status:04X} to our keys or security level")
        self._session.level, self._session.pads_empty = terms.level, pads_empty

    @property
    def has_two_forms(self) -> bool:
        """Whether cards differ in how they want a command without data."""
        return isinstance(self._session, scp.Scp02) and self._session.level is scp.Level.ENCRYPT

    def send(self, command: Command) -> Response:
        return apdu.send(self._link, self._session.wrap(command))


def _start(terms: Terms, challenge: bytes, response: Response) -> scp.Session:
    data = response.data
    if not response.ok:
        raise _refused(f"the card answered {response.status:04X} when asked for one")
    name = f"scp{data[11:12].hex()}"
    protocol = scp.PROTOCOLS.get(name)
    if protocol is None or len(data) not in ((29, 32) if protocol is scp.Scp03 else (28,)):
        raise _refused("the card's answer is not one of SCP01, SCP02 or SCP03")
    if terms.protocol not in (None, name):
        raise _refused(f"the card speaks {name}, not {terms.protocol}")
    if len(terms.keys.enc) not in protocol.key_sizes:
        raise _refused(f"{name} has no keys of {len(terms.keys.enc)} bytes")
    rest = data[13:] if protocol is scp.Scp03 else data[12:]
    session = protocol(*terms.keys.for_card(data[:10]), challenge, rest[:8])
    if not hmac.compare_digest(session.card_cryptogram, rest[8:16]):
        raise _refused("the card does not have the configured keys")
    return session


def _refused(problem: str) -> Refusal:
    return Refusal(
        Failure.CHANNEL_FAILED,
        f"No secure channel: {problem}. Do not guess; repeated failures can ruin a card.",
    )
