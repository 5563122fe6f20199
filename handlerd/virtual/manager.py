"""A blank Java Card. It runs no bytecode: whatever is installed on it is the virtual Enroller."""

from contextlib import suppress

from handlerd.cards import channel, manager, tlv
from handlerd.cards.apdu import Command, Status
from handlerd.cards.manager import Instruction, Tag
from handlerd.errors import Refusal
from handlerd.virtual.chip import Chip, StatusError, require
from handlerd.virtual.enroller import EnrollerApplet
from handlerd.virtual.security import SecurityDomain

_CAP_MAGIC = bytes.fromhex("DECAFFED")


class CardManager:
    aid = manager.AID

    def __init__(self, domain: SecurityDomain, t0: bool = False) -> None:
        self.domain = domain
        self.chip = Chip(self, t0=t0)
        self.packages: dict[bytes, bytes] = {}
        self.instances: dict[bytes, tuple[bytes, EnrollerApplet]] = {}  # with their packages
        self._loading: tuple[bytes, list[bytes]] | None = None

    def select(self) -> bytes:
        self.deselect()
        return tlv.encode(0x6F, tlv.encode(0x84, self.aid))

    def deselect(self) -> None:
        self.domain.close()
        self._loading = None

    def process(self, command: Command) -> bytes:
        if command.ins in set(channel.Instruction):
            return self.domain.shake_hands(command)
        require(self.domain.session, Status.SECURITY_NOT_SATISFIED)
        command = self.domain.unwrap(command)
        require(command.cla == channel.CLASS, Status.UNKNOWN_CLASS)
        actions = {
            Instruction.DELETE: self._delete,
            Instruction.INSTALL: self._install,
            Instruction.LOAD: self._load,
        }
        require(command.ins in actions, Status.UNKNOWN_INSTRUCTION)
        with suppress(Refusal, ValueError):
            actions[Instruction(command.ins)](command)
            self.chip.applets = (self, *(applet for _, applet in self.instances.values()))
            return b"\0"
        raise StatusError(Status.WRONG_DATA)

    def _delete(self, command: Command) -> None:
        aid = tlv.field(command.data, Tag.AID)
        in_use = any(package == aid for package, _ in self.instances.values())
        require(not in_use, Status.CONDITIONS_NOT_SATISFIED)
        gone = self.instances.pop(aid, None) or self.packages.pop(aid, None)
        require(gone, Status.REFERENCE_NOT_FOUND)

    def _install(self, command: Command) -> None:
        fields, rest = [], command.data
        while rest:
            fields.append(rest[1 : 1 + rest[0]])
            rest = rest[1 + rest[0] :]
        if command.p1 == manager.FOR_LOAD:
            package, _, _, _, _ = fields
            require(package not in self.packages, Status.CONDITIONS_NOT_SATISFIED)
            self._loading = package, []
            return
        require(command.p1 == manager.FOR_INSTALL, Status.WRONG_PARAMETERS)
        package, applet, instance, _, _, _ = fields
        require(applet in self.packages.get(package, b""), Status.REFERENCE_NOT_FOUND)
        require(instance not in self.instances, Status.CONDITIONS_NOT_SATISFIED)
        self.instances[instance] = package, EnrollerApplet(instance, self.domain)

    def _load(self, command: Command) -> None:
        if self._loading is None:
            raise StatusError(Status.CONDITIONS_NOT_SATISFIED)
        package, blocks = self._loading
        require(command.p2 == len(blocks), Status.WRONG_PARAMETERS)
        blocks.append(command.data)
        if command.p1 == manager.LAST_BLOCK:
            code, self._loading = tlv.field(b"".join(blocks), Tag.LOAD_FILE), None
            require(code[3:7] == _CAP_MAGIC and code[13:].startswith(package), Status.WRONG_DATA)
            self.packages[package] = code
