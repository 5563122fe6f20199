"""A login's work for the keyring, on the card's thread. None of it can fail the login."""

from collections.abc import Callable

from handlerd.cards.card import Card, Pad
from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.logs import audit, log
from handlerd.trust import certificates
from handlerd.trust.keyring.copies import Copies
from handlerd.trust.keyring.sealing import unseal


class Keyring:
    """For a card that has just proved itself with this certificate."""

    def __init__(self, card: Card, der: bytes, user: str, config: Config) -> None:
        self._card, self._der, self._user = card, der, user
        self._copies = Copies(user, config)

    def password(self, pin: str | Pad, want_touch: Callable[[], None]) -> bytes:
        """Empty if there is no copy that this card can open."""
        try:
            if not self._is_known():
                self._note_key()
            copy = self._copies.get(certificates.fingerprint(self._der))
            if not (copy and (key := copy.key) and copy.sealed):
                return b""
            password = unseal(
                copy.sealed,
                self._user,
                key,
                lambda value: self._card.decrypt(key, value, pin, want_touch),
            )
        except Exception as error:  # noqa: BLE001 - whatever a damaged file may lead to
            log.warning("the stored password cannot be opened", user=self._user, why=str(error))
            return b""
        audit.info("password opened", user=self._user)
        return password

    def learn_key(self, again: bool) -> None:
        """So that a password can be stored while the card is away."""
        try:
            if again or not self._is_known():
                self._note_key()
        except Exception as error:  # noqa: BLE001
            log.info("the key for the keyring is not known", user=self._user, why=str(error))

    def _is_known(self) -> bool:
        try:
            return bool(self._copies.get(certificates.fingerprint(self._der)))
        except Refusal:
            return False

    def _note_key(self) -> None:
        self._copies.note_key(self._der, self._card.decryption_key())


def store_password(user: str, password: bytes, config: Config) -> None:
    if cards := Copies(user, config).store(password):
        audit.info("password stored", user=user, cards=cards)
