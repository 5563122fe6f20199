"""The cryptography of GlobalPlatform's secure channels. Both ends of a channel use it."""

import hmac
from abc import ABC, abstractmethod
from dataclasses import replace
from enum import IntFlag

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.kdf.kbkdf import KBKDFCMAC, CounterLocation, Mode

from handlerd.cards.apdu import Command

SECURED = 0x04  # in the class byte
MAC_SIZE = 8


class Level(IntFlag):
    """P1 of External Authenticate: how commands are protected. Responses never are."""

    AUTHENTICATE = 0x00
    MAC = 0x01
    ENCRYPT = 0x03


class Session(ABC):
    """`level` is set once External Authenticate, which always has a MAC, has passed."""

    number: int
    key_sizes: tuple[int, ...]
    card_cryptogram: bytes
    host_cryptogram: bytes
    level = Level.MAC
    pads_empty = False  # whether a command without data gets a block of encrypted padding

    @abstractmethod
    def __init__(self, enc: bytes, mac: bytes, host: bytes, card: bytes) -> None:
        """From the static keys and the two challenges."""

    def wrap(self, command: Command) -> Command:
        if not self.level:
            return command
        command = replace(command, cla=command.cla | SECURED)
        return replace(command, data=self._protect(command))

    def unwrap(self, command: Command) -> Command | None:
        """None if the command is not the next one of this session."""
        data = command.data[:-MAC_SIZE]
        try:
            data = self._decrypt(data) if self._encrypts(data) else data
        except ValueError:
            return None
        plain = replace(command, cla=command.cla & ~SECURED, data=data)
        return plain if hmac.compare_digest(self.wrap(plain).data, command.data) else None

    def _encrypts(self, data: bytes) -> bool:
        return (bool(data) or self.pads_empty) and Level.ENCRYPT in self.level

    @abstractmethod
    def _protect(self, command: Command) -> bytes: ...

    @abstractmethod
    def _decrypt(self, data: bytes) -> bytes: ...


class _DesSession(Session):
    """SCP01 and SCP02 take the MAC of the plain command, and encrypt afterwards."""

    key_sizes = (16,)

    def _start(self, enc: bytes, mac: bytes, host: bytes, card: bytes) -> None:
        self._enc, self._mac, self._last_mac = enc, mac, b""
        self.card_cryptogram = _des(enc, _pad(host + card, 8))[-8:]
        self.host_cryptogram = _des(enc, _pad(card + host, 8))[-8:]

    def _protect(self, command: Command) -> bytes:
        data = command.data
        self._last_mac = self._next_mac(_pad(_signed_part(command, data), 8))
        return (self._encrypt(data) if self._encrypts(data) else data) + self._last_mac

    @abstractmethod
    def _next_mac(self, padded: bytes) -> bytes: ...

    @abstractmethod
    def _encrypt(self, data: bytes) -> bytes: ...


class Scp01(_DesSession):
    """With the option i=05."""

    number = 1

    def __init__(self, enc: bytes, mac: bytes, host: bytes, card: bytes) -> None:
        seed = card[4:] + host[:4] + card[:4] + host[4:]
        self._start(des_ecb(enc, seed), des_ecb(mac, seed), host, card)

    def _next_mac(self, padded: bytes) -> bytes:
        return _des(self._mac, padded, self._last_mac)[-8:]

    def _encrypt(self, data: bytes) -> bytes:
        counted = bytes([len(data)]) + data
        return _des(self._enc, _pad(counted, 8) if len(counted) % 8 else counted)

    def _decrypt(self, data: bytes) -> bytes:
        counted = _des(self._enc, data, decrypt=True)
        return counted[1 : 1 + counted[0]]


class Scp02(_DesSession):
    """With the option i=15 or i=55. The card's challenge begins with its sequence counter."""

    number = 2

    def __init__(self, enc: bytes, mac: bytes, host: bytes, card: bytes) -> None:
        seed = card[:2] + bytes(12)
        self._start(_des(enc, b"\x01\x82" + seed), _des(mac, b"\x01\x01" + seed), host, card)

    def _next_mac(self, padded: bytes) -> bytes:
        single = self._mac[:8] * 2  # triple DES with equal halves is single DES
        chain = _des(single, self._last_mac)
        chain = _des(single, padded[:-8], chain)[-8:] or chain
        return _des(self._mac, padded[-8:], chain)

    def _encrypt(self, data: bytes) -> bytes:
        return _des(self._enc, _pad(data, 8))

    def _decrypt(self, data: bytes) -> bytes:
        return _unpad(_des(self._enc, data, decrypt=True))


class Scp03(Session):
    """In the mode S8, which has challenges and MACs of 8 bytes."""

    number = 3
    key_sizes = (16, 24, 32)

    def __init__(self, enc: bytes, mac: bytes, host: bytes, card: bytes) -> None:
        self._enc = AES(_derive(enc, 0x04, host + card, len(enc)))
        self._mac = _derive(mac, 0x06, host + card, len(mac))
        self.card_cryptogram = _derive(self._mac, 0x00, host + card, 8)
        self.host_cryptogram = _derive(self._mac, 0x01, host + card, 8)
        self._chain = bytes(16)
        self._counter = 0  # External Authenticate is command 0

    def _protect(self, command: Command) -> bytes:
        data = command.data
        if self._encrypts(data):
            data = self._cipher().encryptor().update(_pad(data, 16))
        self._counter += 1
        cmac = CMAC(AES(self._mac))
        cmac.update(self._chain + _signed_part(command, data))
        self._chain = cmac.finalize()
        return data + self._chain[:MAC_SIZE]

    def _decrypt(self, data: bytes) -> bytes:
        return _unpad(self._cipher().decryptor().update(data))

    def _cipher(self) -> Cipher[modes.CBC]:
        vector = Cipher(self._enc, modes.ECB()).encryptor().update(self._counter.to_bytes(16))
        return Cipher(self._enc, modes.CBC(vector))


PROTOCOLS: dict[str, type[Session]] = {"scp01": Scp01, "scp02": Scp02, "scp03": Scp03}


def des_ecb(key: bytes, data: bytes) -> bytes:
    return _des(key, data[:8]) + _des(key, data[8:])


def _des(key: bytes, data: bytes, vector: bytes = b"", decrypt: bool = False) -> bytes:
    """Two-key triple DES in CBC mode."""
    cipher = Cipher(TripleDES(key + key[:8]), modes.CBC(vector or bytes(8)))
    context = cipher.decryptor() if decrypt else cipher.encryptor()
    return context.update(data) + context.finalize()


def _derive(key: bytes, purpose: int, context: bytes, size: int) -> bytes:
    before = bytes(11) + bytes([purpose, 0]) + (size * 8).to_bytes(2)
    where, fixed = CounterLocation.MiddleFixed, before + context
    return KBKDFCMAC(
        AES, Mode.CounterMode, size, 1, None, where, None, None, fixed, break_location=len(before)
    ).derive(key)


def _signed_part(command: Command, data: bytes) -> bytes:
    return bytes([command.cla, command.ins, command.p1, command.p2, len(data) + MAC_SIZE]) + data


def _pad(data: bytes, block: int) -> bytes:
    return data + b"\x80" + bytes(-(len(data) + 1) % block)


def _unpad(data: bytes) -> bytes:
    return data.rstrip(b"\0")[:-1]
