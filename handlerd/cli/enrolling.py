"""Enrolling the inserted card, for `enroll` and `setup`."""

import asyncio
from contextlib import suppress

from cryptography import x509

from handlerd.cards.card import Card, DecryptionKey, Found, no_key
from handlerd.cards.profiles import factory_warning
from handlerd.cards.survey import Survey
from handlerd.cli import terminal
from handlerd.cli.inserted import InsertedCard
from handlerd.config import Config
from handlerd.errors import Refusal, bad_setup, cancelled
from handlerd.machine.login.entry import Shape
from handlerd.trust import certificates
from handlerd.trust.accounts import enrolling, lookup, owners, tokens
from handlerd.trust.accounts.pin_kinds import PinKinds, Secret
from handlerd.trust.accounts.store import Enrollment, Store
from handlerd.trust.keyring.copies import Copies


def choose_key(
    survey: Survey, user: str, pinned: bool, settings: Config, profile: str = "", slot: str = ""
) -> Found:
    """The first key that may be enrolled, among those of one kind. Raises why there is none."""
    keys = [key for key in survey.keys if profile in ("", key.card.profile)]
    keys = [key for key in keys if not slot or key.card.slot == int(slot, 16)]
    if not keys:
        asked = "The card has no such key. " if survey.keys else f"{survey.no_key()} "
        hint = "To have it only lock, add --lock-only." if survey.serials else ""
        raise no_key((asked + hint).strip())
    # A key that a rule could name is the card's main one, and the others are not meant for logins.
    candidates = [key for key in keys if key.card.may_map] or keys
    refusals = []
    for key in (key for key in candidates if key.card.profile == keys[0].card.profile):
        try:
            if key.der:
                enrolling.accept(key.der, key.card.keys, user, pinned, settings, remember=False)
            check_it_would_count(key, survey, settings)
            return key
        except Refusal as refusal:
            refusals.append(refusal)
    raise refusals[0]


def check_it_would_count(key: Found, survey: Survey, settings: Config) -> None:
    """The daemon uses a card's first enrolled key, and the others that take the same PIN. Raise
    if this key would not be among them."""
    for other in survey.found[: survey.found.index(key)]:
        if key.card.keys and other.card.profile == key.card.profile:
            continue
        found = owners.look_up(certificates.parse(other.der or b""), settings, other.card.may_map)
        if found.enrolled or (found.users and (other.card.comes_first or not key.card.keys)):
            raise bad_setup(
                f"This card already belongs to {', '.join(found.users)}, by {other.card.place}. "
                "Use that, or unenroll it first."
            )


def note_if_second(key: Found, survey: Survey, settings: Config) -> None:
    """Call it before the enrolment, so that the daemon never overlooks this key."""
    siblings = [k for k in survey.keys if k is not key and k.card.profile == key.card.profile]
    may_be_skipped = any(k.card.comes_first for k in (key, *siblings))
    if key.der and siblings and may_be_skipped and lookup.look_up(siblings, settings).users:
        Store(settings.state_dir).note_second_key(certificates.fingerprint(key.der))


def with_pin(
    inserted: InsertedCard,
    found: Found,
    user: str,
    pinned: bool,
    settings: Config,
    typed: str | None,
    name: str = "",
) -> Enrollment:
    """Have the card prove its key, and store the enrolment. The PIN is asked for unless it is
    `typed`."""
    key, confirmed, shown = found.card, False, list[DecryptionKey | None]()

    def read_key(card: Card) -> None:
        with suppress(Refusal):  # the first login tries again
            shown.append(card.decryption_key())

    if typed is None:
        with inserted.open(key) as (card, pad):
            tries_left = enrolling.examine(card, user, pinned, settings).tries_left
        typed = "" if pad else inserted.ask_pin(tries_left)
        if tries_left == 1 and not (confirmed := asyncio.run(terminal.confirm_last_try())):
            raise cancelled()
    with inserted.open(key) as (card, pad):
        examination = enrolling.examine(card, user, pinned, settings)
        examination.admit(pin := inserted.choose(typed, pad), confirmed)
        unchanged = card.factory_secrets(typed)
        inserted.announce(pin, "the PIN", examination.tries_left)
        certificate = examination.prove(pin, terminal.ask_for_touch, lambda: read_key(card))
    enrollment = add(settings, user, card.profile, certificate, pinned, found.serial, name)
    with suppress(Refusal):
        for decrypts in shown:
            Copies(user, settings).note_key(certificates.to_der(certificate), decrypts)
    shape = Shape.of_pin(typed)
    try:
        PinKinds(settings.state_dir).note_token(
            tokens.token_id(certificate, found.serial), Secret(shape)
        )
    except OSError as error:
        terminal.complain(f"Until the first login, a password may cost a try: {error.strerror}.")
    for secret in unchanged:
        terminal.complain("Warning: " + " ".join(factory_warning(card.profile, secret)))
    return enrollment


def lock_only(survey: Survey, user: str, settings: Config, name: str = "") -> Enrollment:
    if not survey.serials:
        raise survey.failure or no_key("This card shows no serial number to recognise it by.")
    check_it_would_count(serial := survey.serials[0], survey, settings)
    certificate = certificates.parse(serial.der or b"")
    return add(settings, user, serial.card.profile, certificate, True, serial.serial, name)


def rename(survey: Survey, user: str, settings: Config, name: str) -> Enrollment | None:
    """None if this token is not enrolled for the account."""
    enrolled = {old.fingerprint: old for old in Store(settings.state_dir).entries(user)[0]}
    for found in survey.found:
        if old := enrolled.get(certificates.fingerprint(found.der or b"")):
            return add(settings, user, old.profile, old.certificate, old.pinned, found.serial, name)
    return None


def add(
    settings: Config,
    user: str,
    profile: str,
    certificate: x509.Certificate,
    pinned: bool,
    serial: str,
    name: str,
) -> Enrollment:
    """Without a new name, a token keeps the one that it had, also after a renewal."""
    store, token = Store(settings.state_dir), tokens.token_id(certificate, serial)
    earlier = (old.names[token] for old in store.entries(user)[0] if token in old.names)
    name = name or next(earlier, tokens.default_name(certificate, serial))
    others = store.names(user, certificates.fingerprint(certificates.to_der(certificate)))
    return store.add(user, profile, certificate, pinned, {**others, token: name})
