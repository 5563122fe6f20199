"""The challenge and response by which a card proves its key, under the rules for the PIN."""

import hashlib
import hmac
import secrets
from collections.abc import Callable

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

from handlerd.cards.apdu import card_error
from handlerd.cards.card import Card, Key, Pad, Signature, asking_for_touch, blocked
from handlerd.errors import Failure, Refusal
from handlerd.trust import certificates

_USUAL_TRIES = 3  # for a card that never gives its count


class Examination:
    """Checks a card inside one transaction. Creating it does all that needs no PIN.

    `accept` is given the card's certificate as early as the card shows it, and must return it
    validated or raise. `tries_remembered` stands in for a card that does not tell its tries.
    """

    def __init__(
        self,
        card: Card,
        accept: Callable[[bytes], x509.Certificate],
        tries_remembered: int | None = None,
    ) -> None:
        self._card = card
        self._accept = accept
        self.certificate = self._read_certificate()
        told = card.tries_left()
        if told == 0:
            raise blocked()
        card.touch_delay()  # asked now, so that nothing comes between the PIN and the signature
        self.counted = card.tells_tries  # a module may know the count only just after a wrong PIN
        self.tries_left = told if self.counted else tries_remembered

    def admit(self, pin: str | Pad, last_try_confirmed: bool) -> None:
        """Raise unless this PIN may go to the card."""
        if isinstance(pin, str):
            self._card.check_pin(pin)
        check_last_try(self.tries_left, last_try_confirmed)

    def prove(
        self,
        pin: str | Pad,
        want_touch: Callable[[], None] | None = None,
        proved: Callable[[], None] = lambda: None,
    ) -> x509.Certificate:
        """Spend one try on an admitted PIN. Returns only if the card holds the accepted key.

        `proved` is called as soon as that is certain, while the card still has to be logged out.
        """
        try:
            self._verify(pin)
            certificate = self.certificate or self._read_certificate()
            key = certificates.key_type(certificate) if certificate else None
            if certificate is None or key is None:
                raise card_error("it shows no usable certificate")
            challenge = secrets.token_bytes(self._card.challenge_size)
            check_signature(certificate, challenge, self._sign(key, challenge, want_touch))
            proved()
        finally:
            self._card.log_out()  # also after a refusal, which may be a garbled acceptance
        return certificate

    def _sign(self, key: Key, challenge: bytes, want_touch: Callable[[], None] | None) -> Signature:
        delay = self._card.touch_delay() if want_touch else None
        with asking_for_touch(delay, want_touch or (lambda: None)):
            return self._card.sign(key, challenge)

    def _verify(self, pin: str | Pad) -> None:
        try:
            self._card.verify(pin)
        except Refusal as refusal:
            if refusal.failure.is_the_pads or refusal.failure is Failure.INVALID_PIN:
                raise
            # If the card was removed before it answered, the try may have been spent.
            before = self.tries_left or (
                _USUAL_TRIES if refusal.failure is Failure.WRONG_PIN else 0
            )
            assumed = max(before - 1, 1) if before else None
            self.tries_left = assumed if refusal.tries_left is None else refusal.tries_left
            raise
        self.tries_left = None

    def _read_certificate(self) -> x509.Certificate | None:
        der = self._card.certificate()
        return None if der is None else self._accept(der)


def check_last_try(tries_left: int | None, confirmed: bool) -> None:
    if tries_left == 1 and not confirmed:
        raise Refusal(
            Failure.LAST_TRY,
            "One try is left, so the PIN was not sent. It needs confirming, on a terminal.",
            tries_left=1,
        )


def check_signature(certificate: x509.Certificate, challenge: bytes, signature: Signature) -> None:
    if not _is_signature(certificate, signature.prefix + challenge, signature.value):
        raise Refusal(Failure.BAD_SIGNATURE, "The card does not hold its certificate's key.")


def _is_signature(certificate: x509.Certificate, message: bytes, value: bytes) -> bool:
    public, key = certificate.public_key(), certificates.key_type(certificate)
    digest = key.hash if key else hashes.SHA256()
    try:
        if isinstance(public, ec.EllipticCurvePublicKey):
            public.verify(value, message, ec.ECDSA(digest))
            return True
        if isinstance(public, ed25519.Ed25519PublicKey):
            public.verify(value, hashlib.sha256(message).digest())
            return True
        assert isinstance(public, rsa.RSAPublicKey)
        if key is Key.RSA_1024:
            # NIST IR 7206 pads the bare SHA-1 digest, with no DigestInfo around it.
            recovered = public.recover_data_from_signature(value, padding.PKCS1v15(), None)
            return hmac.compare_digest(recovered, hashlib.sha1(message).digest())
        public.verify(value, message, padding.PKCS1v15(), digest)
        return True
    except (InvalidSignature, ValueError):
        return False
