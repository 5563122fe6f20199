"""The encrypted copies of the passwords: one file, `keyring/ACCOUNT.CARD.json`, for each card."""

import json
from base64 import b64decode, b64encode
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from handlerd import files
from handlerd.cards.card import DecryptionKey
from handlerd.cards.profiles import KINDS
from handlerd.config import Config
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.trust import certificates, validation
from handlerd.trust.accounts import owners
from handlerd.trust.accounts.pin_kinds import account_id
from handlerd.trust.accounts.store import Store
from handlerd.trust.keyring.sealing import Sealed, seal

FORMAT = 1
MAX_PASSWORD = 512  # PAM's own limit


@dataclass(frozen=True)
class Copy:
    der: bytes  # the certificate that the card logs in with
    key: DecryptionKey | None  # None if the card has none
    sealed: Sealed | None = None

    @property
    def card(self) -> str:
        return certificates.fingerprint(self.der)


class NewerFormat(Refusal):
    def __init__(self, path: Path) -> None:
        super().__init__(Failure.BAD_SETUP, f"{path}: its format needs a newer handlerd")


class Copies:
    """Those of one account. Each method may raise a Refusal."""

    def __init__(self, user: str, config: Config) -> None:
        self._user, self._config = user, config
        self._directory = config.state_dir / "keyring"

    def get(self, card: str) -> Copy | None:
        if not files.exists(path := self._path(card)):
            return None
        try:
            entry = json.loads(files.read_bytes(path, 128 << 10))
            if entry["format"] > FORMAT:
                raise NewerFormat(path)
            key, sealed = entry["key"], entry["password"]
            copy = Copy(
                b64decode(entry["certificate"]),
                DecryptionKey(b64decode(key["public"]), key["place"], key["oaep"]) if key else None,
                Sealed(b64decode(sealed["for_card"]), b64decode(sealed["ciphertext"]))
                if sealed
                else None,
            )
            if copy.card == card:
                return copy
        except (ValueError, KeyError, TypeError, RecursionError):
            pass
        raise bad_setup(f"{path}: damaged")

    def all(self) -> list[Copy]:
        """For each card that has logged in here, and each that is enrolled and has not."""
        found = {}
        for enrolment in Store(self._config.state_dir).entries(self._user)[0]:
            der, kind = certificates.to_der(enrolment.certificate), KINDS.get(enrolment.profile)
            if kind and not certificates.only_locks(enrolment.certificate):
                found[enrolment.fingerprint] = Copy(der, kind.likely_decryption_key(der))
        for path in sorted(self._directory.glob(self._path("*").name)):
            with suppress(Refusal):  # a damaged one is replaced
                if copy := self.get(path.name.split(".")[1]):
                    found[copy.card] = copy
        return [*found.values()]

    def note_key(self, der: bytes, key: DecryptionKey | None) -> None:
        """The card has proved itself, and has shown this key. Its copy outlasts a renewal."""
        with suppress(Refusal):
            if (known := self.get(certificates.fingerprint(der))) and known.key == key:
                return
        same_key = (copy.sealed for copy in self.all() if copy.key == key and copy.sealed)
        self._save(Copy(der, key, next(same_key, None)))

    def store(self, password: bytes) -> int:
        """Only for a password that has been accepted. Returns for how many cards it is stored."""
        if not 0 < len(password) <= MAX_PASSWORD or 0 in password:
            raise bad_setup(f"A password has 1 to {MAX_PASSWORD} bytes, and none of them is zero.")
        problems, unsure = [], []
        stored: list[Copy] = []
        for copy in self.all():
            try:  # one bad file must not leave the others with the old password
                if (theirs := self._is_still_theirs(copy)) is None:
                    unsure.append(copy)
                elif not theirs:
                    self.remove(copy.card)
                elif copy.key:
                    self._save(new := replace(copy, sealed=seal(password, self._user, copy.key)))
                    stored.append(new)
            except Refusal as refusal:
                problems.append(refusal)
        for old, new in product(unsure, stored):
            if old.key == new.key:  # or the next renewal could take over the old password
                self._save(replace(old, sealed=new.sealed))
        if problems:
            raise problems[0]
        return len(stored)

    def remove(self, card: str) -> None:
        try:
            self._path(card).unlink(missing_ok=True)
        except OSError as error:
            raise bad_setup(f"{error.filename}: {error.strerror}") from None

    def remove_all(self) -> int:
        """Returns how many there were."""
        cards = [path.name.split(".")[1] for path in self._directory.glob(self._path("*").name)]
        for card in cards:
            self.remove(card)
        return len(cards)

    def _is_still_theirs(self, copy: Copy) -> bool | None:
        """None if that is not certain. The card then keeps its copy."""
        certificate, store = certificates.parse(copy.der), Store(self._config.state_dir)
        enrolled = copy.card in store.fingerprints(self._user)
        if enrolled and store.get(self._user, copy.card).pinned:
            return True
        try:
            keys = frozenset().union(*(kind.keys for kind in KINDS.values()))
            validation.validate(certificate, keys, self._config, pinned=False)
            found = owners.look_up(certificate, self._config)
        except Refusal as refusal:  # an expired one is often renewed with the same key
            return False if refusal.failure in (Failure.REVOKED, Failure.UNTRUSTED) else None
        if self._user in (*found.enrolled, *found.mapped):
            return True
        return None if found.may_change else False

    def _save(self, copy: Copy) -> None:
        path, key, sealed = self._path(copy.card), copy.key, copy.sealed
        try:
            self.get(copy.card)
        except Refusal as refusal:
            if isinstance(refusal, NewerFormat):
                raise
        entry = {
            "format": FORMAT,
            "certificate": _text(copy.der),
            "key": key and {"public": _text(key.public), "place": key.place, "oaep": key.oaep},
            "password": sealed and {name: _text(value) for name, value in vars(sealed).items()},
        }
        try:
            files.make_directory(self._directory.parent, 0o750)
            files.make_directory(self._directory, 0o700)
            # Root and the daemon both write here, so it is the directory that keeps others out.
            files.write_atomically(path, json.dumps(entry, indent=2).encode() + b"\n", 0o644)
        except OSError as error:
            raise bad_setup(f"{error.filename}: {error.strerror}") from None

    def _path(self, card: str) -> Path:
        return self._directory / f"{account_id(self._user)}.{card}.json"


def _text(data: bytes) -> str:
    return b64encode(data).decode()
