"""The station's work on one card. Nobody is asked anything while the card is held."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from cryptography import x509

from handlerd.cards.apdu import Link, card_error
from handlerd.cards.card import Key, Pad, blocked
from handlerd.cards.manager import Manager
from handlerd.cards.profiles import has_enroller
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.station import cap
from handlerd.station.authority import Authority
from handlerd.station.holder import Holder
from handlerd.station.settings import Settings
from handlerd.station.writer import Writer
from handlerd.trust import certificates, proof


class Bench:
    """`hold` gives the card for one transaction, and `step` is told what happens next."""

    def __init__(
        self,
        station: Settings,
        hold: Callable[[], AbstractContextManager[Link]],
        step: Callable[[str], None],
    ) -> None:
        self._station = station
        self._terms = station.applet_terms()
        self._hold = hold
        self._step = step

    def has_applet(self) -> bool:
        with self._hold() as link:
            return has_enroller(link, self._station.instance)

    def issue(
        self, authority: Authority, holder: Holder, kind: Key, days: int, pin: str
    ) -> x509.Certificate:
        certify = authority.prepare(holder, days)
        with self._freshly_installed(holder, pin) as card:
            self._step(f"Making a {kind.value} key on the card")
            return self._store(card, certify(card.generate_key(kind)))

    def request(self, holder: Holder, kind: Key, pin: str) -> x509.CertificateSigningRequest:
        with self._freshly_installed(holder, pin) as card:
            self._step(f"Making a {kind.value} key, and signing the request")
            return card.request(kind, holder)

    def import_certificate(
        self, offered: list[x509.Certificate], pin: str | Pad
    ) -> x509.Certificate:
        """`offered` may be a chain; the one for the card's key is taken."""
        with self._unlocked(pin) as card:
            key = card.public_key()
            for certificate in offered:
                if certificates.key_type(certificate) and certificate.public_key() == key:
                    return self._store(card, certificates.to_der(certificate))
        raise Refusal(Failure.WRONG_CARD, "The certificate is not for this card's key.")

    def renew(
        self, authority: Authority, kind: Key | None, days: int, pin: str | Pad
    ) -> x509.Certificate:
        """Whoever has the PIN can put any certificate on a card, so the old one must be proved."""
        with self._unlocked(pin) as card:
            old = self._proved(card)
            authority.check_renewable(old)
            holder = Holder.of(old)
            certify = authority.prepare(holder, days)
            kind = kind or certificates.key_type(old) or Key.P_256
            self._step(f"Making a {kind.value} key on the card")
            card.set_user_id(holder.user_id)
            try:
                return self._store(card, certify(card.generate_key(kind)))
            except Refusal as refusal:
                advice = "Its old key may be gone; if so, use `handlerd station issue`."
                raise Refusal(refusal.failure, f"{refusal} {advice}") from None

    def read(self, pin: str | Pad) -> x509.Certificate:
        with self._unlocked(pin) as card:
            return self._proved(card)

    def change_pin(self, old: str, new: str) -> None:
        with self._applet() as card:
            card.change_pin((old, new))

    def change_pin_on(self, pad: Pad) -> None:
        with self._applet() as card:
            card.change_pin(pad)

    @contextmanager
    def _freshly_installed(self, holder: Holder, pin: str) -> Iterator[Writer]:
        if self._station.cap:
            self._install(cap.load(self._station.cap))
        with self._applet() as card:
            if card.tries_left() == 0:
                advice = f"Set capFname in {self._station.path}, to have the applet replaced."
                raise Refusal(Failure.BLOCKED, f"The card's PIN is blocked. {advice}")
            self._step("Setting the PIN")
            if not card.set_pin(pin):
                self._step("The card has a PIN already, which stays")
            self._step("Verifying the PIN")
            card.verify(pin)
            card.set_user_id(holder.user_id)
            yield card

    def _install(self, applet: cap.Cap) -> None:
        station = self._station
        if station.package not in (None, applet.package):
            raise bad_setup(f"{station.path}: packageAid: the CAP file has {applet.package.hex()}")
        with self._hold() as link:
            self._step("Opening a secure channel to the card manager")
            manager = Manager(link, station.manager, station.manager_terms())
            self._step("Deleting any old applet")
            manager.delete(station.instance)
            manager.delete(applet.package)
            self._step(f"Loading the applet ({len(applet.code)} bytes)")
            manager.load(applet.package, applet.code)
            self._step("Installing it")
            manager.install(applet.package, applet.applet, station.instance)

    @contextmanager
    def _applet(self) -> Iterator[Writer]:
        with self._hold() as link:
            if not has_enroller(link, aid := self._station.instance):
                raise Refusal(
                    Failure.WRONG_CARD,
                    f"The card has no applet {aid.hex().upper()}. `handlerd station issue` "
                    f"installs the one that capFname names in {self._station.path}.",
                )
            card = Writer(link, aid, lambda: self._terms)
            try:
                yield card
            finally:
                card.log_out()

    @contextmanager
    def _unlocked(self, pin: str | Pad) -> Iterator[Writer]:
        with self._applet() as card:
            if isinstance(pin, str):
                card.check_pin(pin)
            if card.tries_left() == 0:
                raise blocked()
            self._step("Verifying the PIN")
            card.verify(pin)
            yield card

    def _store(self, card: Writer, der: bytes) -> x509.Certificate:
        self._step("Storing the certificate")
        card.store_certificate(der)
        certificate = self._proved(card)
        challenge = secrets.token_bytes(card.challenge_size)
        proof.check_signature(certificate, challenge, card.sign_simple(challenge)[1])
        return certificate

    def _proved(self, card: Writer) -> x509.Certificate:
        self._step("Reading the certificate, and checking that the card holds its key")
        certificate = certificates.parse(card.certificate() or b"")
        if (kind := certificates.key_type(certificate)) not in card.keys or kind is None:
            raise card_error("it shows no usable certificate")
        challenge = secrets.token_bytes(card.challenge_size)
        proof.check_signature(certificate, challenge, card.sign(kind, challenge))
        return certificate
