"""Any other card, through its vendor's PKCS#11 module. It runs in a child process."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from handlerd.cards import decrypting, signing, stand_in
from handlerd.cards.apdu import Link, Response
from handlerd.cards.card import (
    CURVES,
    Card,
    DecryptionKey,
    Found,
    Key,
    Pad,
    PinFormat,
    Signature,
    blocked,
    malformed_pin,
    new_pin_refused,
    pin_expired,
    wrong_pin,
)
from handlerd.cards.pkcs11_process import Child, ModuleError, SharedLink
from handlerd.errors import Failure, Refusal, bad_setup

_PAD_SECONDS = 90.0
_LONGEST_PIN = 127


class _ModulesPad:
    """A `Pad` that only says that the module will have the reader ask for the PIN."""

    can_abort = can_modify = False

    def verify(self, form: PinFormat) -> Response:
        raise TypeError("the module does that")

    def modify(self, form: PinFormat, with_old: bool) -> Response:
        raise TypeError("the module does that")


class Pkcs11(Card):
    profile = "pkcs11"
    takes_long_pins = True
    _link: SharedLink
    _child: Child
    _token: dict[str, Any]
    _tries: int | None

    def __init__(self, module: Path, key_id: str, der: bytes) -> None:
        self.place = f"key {key_id[:16]} of {module.name}"
        self._module, self._id, self._der = module, key_id, der

    def resume(self, link: Link, for_pin: bool = True) -> bool:
        assert isinstance(link, SharedLink)
        with suppress(ModuleError):  # a module that has lost its card starts afresh
            child = link.children.get(self._module)
            return child is not None and self._attach(link, child)
        return False

    def select(self, link: Link) -> bool:
        assert isinstance(link, SharedLink)
        return self._attach(link, link.children.start(link, self._module))

    def certificate(self) -> bytes:
        return self._der

    def tries_left(self) -> int | None:
        """A module says only whether this is the last try."""
        self.tells_tries = self._tries is not None
        return self._tries

    def choose_pad(self, readers: Pad | None) -> Pad | None:
        return _ModulesPad() if self._token["pinpad"] else None

    def check_length(self, pin: str) -> None:
        if not (pin.isprintable() and 4 <= len(pin.encode()) <= _LONGEST_PIN):
            raise Refusal(Failure.INVALID_PIN, f"A PIN has 4 to {_LONGEST_PIN} characters.")

    def verify(self, pin: str | Pad) -> None:
        typed = pin if isinstance(pin, str) else None
        try:
            self._ask("log_in", 0 if typed else _PAD_SECONDS, pin=typed)
        except ModuleError as error:
            raise self._explain(error) from None

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        if not isinstance(pins, tuple):
            raise bad_setup("On this reader, change the PIN with pkcs11-tool or the vendor's tool.")
        try:
            self._ask("change_pin", old=pins[0], new=pins[1])
        except ModuleError as error:
            if error.name in ("PinInvalid", "PinLenRange", "PinTooWeak"):
                raise new_pin_refused() from None
            raise self._explain(error) from None

    def sign(self, key: Key, challenge: bytes) -> Signature:
        return signing.from_plain(key, self.sign_digest(key, signing.to_be_signed(key, challenge)))

    def sign_digest(self, key: Key, digest: bytes) -> bytes:
        mechanism = "RSA_PKCS" if key.modulus_size else "ECDSA" if key in CURVES else "EDDSA"
        answer = self._ask("sign", key_id=self._id, mechanism=mechanism, data=digest.hex())
        return bytes.fromhex(answer["signature"])

    @classmethod
    def likely_decryption_key(cls, der: bytes) -> DecryptionKey | None:
        public = stand_in.public_key_info(der)
        return DecryptionKey(public) if decrypting.public_key(public) else None

    def decryption_key(self) -> DecryptionKey | None:
        able = self._ask("keys_that_decrypt")["ids"]
        keys = [key[1:] for key in _keys(self._child) if key[0] is self._token and key[1] in able]
        for key_id, der in sorted(keys, key=lambda key: key[0] != self._id):
            if found := self.likely_decryption_key(der):
                return found if key_id == self._id else replace(found, place=key_id)
        return None

    def decrypt(
        self, key: DecryptionKey, value: bytes, pin: str | Pad, want_touch: Callable[[], None]
    ) -> bytes:
        public = decrypting.public_key(key.public)
        bits = public.key_size if isinstance(public, ec.EllipticCurvePublicKey) else 0
        answer = self._ask("decrypt", key_id=key.place or self._id, data=value.hex(), bits=bits)
        return bytes.fromhex(answer["secret"])

    def log_out(self) -> None:
        """OpenSC leaves some cards verified after its own logout."""
        with self._link.released():
            self._link.children.end(self._module)
        self._link.reset()

    def _attach(self, link: SharedLink, child: Child) -> bool:
        if same_id := [key for key in _keys(child) if key[1] == self._id]:
            self._link, self._child = link, child
            self._token, _, self._der = min(same_id, key=lambda key: key[2] != self._der)
            self._ask_for_tries()
        return bool(same_id)

    def _ask_for_tries(self) -> int | None:
        tries: int | None = self._ask("state")["tries"]
        self._tries = tries
        return tries

    def _explain(self, error: ModuleError) -> Refusal:
        match error.name:
            case "PinIncorrect":
                return wrong_pin(self._ask_for_tries())
            case "GeneralError" | "FunctionFailed":  # the card gave a status that it does not know
                if (tries := self._ask_for_tries()) == 0:
                    return blocked()
                problem = "The card has refused the PIN. It may be wrong, or may have expired."
                return Refusal(Failure.WRONG_PIN, problem, tries)
            case "PinExpired":
                return pin_expired()
            case "PinLocked":
                return blocked()
            # OpenSC's Belgian driver says ArgumentsBad to a PIN with letters.
            case "PinInvalid" | "PinLenRange" | "ArgumentsBad":
                return malformed_pin()
            case "FunctionCancelled" if self._token["pinpad"]:
                return Refusal(Failure.PAD_CANCELLED, "Cancelled on the reader.")
        return error

    def _ask(self, name: str, seconds: float = 0, **arguments: object) -> Any:
        with self._link.released():  # the module has its own connection
            try:
                return self._child.ask(name, seconds, slot=self._token["slot"], **arguments)
            except ModuleError as error:
                if name == "sign" and error.name == "PinExpired":  # a module may say so only now
                    raise pin_expired() from None
                raise


def keys_on(link: SharedLink, module: Path) -> list[Found]:
    return survey(link, module)[0]


def survey(link: SharedLink, module: Path) -> tuple[list[Found], list[tuple[str, str]]]:
    """The card's keys, with those most suitable for a login first, and the model and the serial
    number of each of its tokens."""
    child = link.children.start(link, module)
    found = sorted(_keys(child), key=lambda key: _sort_order(key[2]))
    if not found:
        with link.released():
            link.children.end(module)
    keys = [Found(Pkcs11(module, key_id, der), der) for _, key_id, der in found]
    return keys, [(token["model"], token["serial"]) for token in child.tokens]


def _keys(child: Child) -> Iterator[tuple[dict[str, Any], str, bytes]]:
    """The token, the id and the certificate of each."""
    for token in child.tokens:
        for entry in token["keys"]:
            bare = "certificate" not in entry
            der = bytes.fromhex(entry["key" if bare else "certificate"])
            yield token, entry["id"], stand_in.for_key(der) if bare else der


def _sort_order(der: bytes) -> tuple[bool, ...]:
    """Puts certificates for encryption, expired ones and those for signing documents last."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        usages = [e.value for e in certificate.extensions if isinstance(e.value, x509.KeyUsage)]
    except (
        ValueError,
        x509.InvalidVersion,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
    ):
        return (True, True, True)
    return (
        any(not usage.digital_signature or usage.key_cert_sign for usage in usages),
        certificate.not_valid_after_utc < datetime.now(UTC),
        any(usage.content_commitment for usage in usages),
    )
