"""The card's end of a secure channel, which a Java Card's security domain lends to its applets."""

import secrets

from handlerd.cards import channel, scp
from handlerd.cards.apdu import Command, Status
from handlerd.cards.channel import Instruction
from handlerd.cards.keys import TEST_KEY, Keys
from handlerd.cards.scp import Level
from handlerd.virtual.chip import StatusError, require

_TEST_KEYS = Keys(TEST_KEY, TEST_KEY)
MAX_FAILURES = 10


class SecurityDomain:
    """Like many real ones, it gives up for good after ten handshakes in a row that did not end."""

    def __init__(self, protocol: str = "scp03", keys: Keys = _TEST_KEYS) -> None:
        self.failures = 0
        self.pads_empty: bool | None = None  # the form of SCP02 that it takes; None for both
        self.session: scp.Session | None = None
        self._protocol = scp.PROTOCOLS[protocol]
        self._keys = keys
        self._identity = secrets.token_bytes(10)
        self._sequence = 0
        self._offered: scp.Session | None = None

    def close(self) -> None:
        self.session = self._offered = None

    def shake_hands(self, command: Command) -> bytes:
        offered = self._offered
        self.close()
        if command.ins == Instruction.INITIALIZE_UPDATE:
            return self._initialize_update(command)
        require(command.cla == channel.CLASS | scp.SECURED, Status.UNKNOWN_CLASS)
        levels = (Level.AUTHENTICATE, Level.MAC, Level.ENCRYPT)
        require(command.p1 in levels and command.p2 == 0, Status.WRONG_PARAMETERS)
        require(len(command.data) == 16, Status.WRONG_LENGTH)
        if offered is None:
            raise StatusError(Status.CONDITIONS_NOT_SATISFIED)
        require(offered.unwrap(command), Status.REFERENCE_NOT_FOUND)
        require(command.data[:8] == offered.host_cryptogram, Status.NOT_VERIFIED)
        offered.level = Level(command.p1)
        self.session, self.failures, self._sequence = offered, 0, self._sequence + 1
        return b""

    def unwrap(self, command: Command) -> Command:
        """A command that is protected otherwise than was agreed ends the channel."""
        secured = bool(command.cla & scp.SECURED)
        if isinstance(self.session, scp.Scp02):
            has_more = len(command.data) > scp.MAC_SIZE
            self.session.pads_empty = has_more if self.pads_empty is None else self.pads_empty
        if self.session and self.session.level:
            plain = self.session.unwrap(command) if secured else None
        else:
            plain = None if secured else command
        if plain is None:
            self.close()
            raise StatusError(Status.CONDITIONS_NOT_SATISFIED)
        return plain

    def _initialize_update(self, command: Command) -> bytes:
        require(command.cla == channel.CLASS, Status.UNKNOWN_CLASS)
        version = self._keys.version or 0xFF
        require(command.p1 in (0, version) and command.p2 == 0, Status.WRONG_PARAMETERS)
        require(len(command.data) == 8, Status.WRONG_LENGTH)
        require(self.failures < MAX_FAILURES, Status.SECURITY_NOT_SATISFIED)
        self.failures += 1
        challenge, about = secrets.token_bytes(8), bytes([version, self._protocol.number])
        if self._protocol is scp.Scp02:
            challenge = (self._sequence % 0x10000).to_bytes(2) + challenge[2:]
        elif self._protocol is scp.Scp03:
            about += b"\0"  # the options: a random challenge, and no protection of responses
        keys = self._keys.for_card(self._identity)
        self._offered = self._protocol(*keys, command.data, challenge)
        return self._identity + about + challenge + self._offered.card_cryptogram
