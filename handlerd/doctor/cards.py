"""Checks of pcscd, the readers, the inserted cards and the enrolments. No PIN is needed."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from handlerd.cards import survey
from handlerd.cards.card import Found
from handlerd.cards.keys import TEST_KEY
from handlerd.cards.profiles import KEYS, channel_terms, factory_warning, opened
from handlerd.config import Config
from handlerd.doctor import Finding, fleet
from handlerd.errors import Failure, Refusal, mute_card
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context, PcscError
from handlerd.text import count_tries
from handlerd.trust import certificates, explanation, validation
from handlerd.trust.accounts import enrolling, owners
from handlerd.trust.accounts.lookup import key_that_counts
from handlerd.trust.accounts.store import Enrollment, Store
from handlerd.worker import Worker

_PATIENCE = 20
_EXPIRY_WARNING = timedelta(days=30)
_RESTART_PCSCD = "sudo systemctl enable --now pcscd.socket; sudo systemctl restart pcscd"
_CARD_FIXES = {
    Failure.CARD_BUSY: "Close the program that holds the card. For gpg: `gpgconf --kill scdaemon`.",
    Failure.WRONG_CARD: "For a card that is neither PIV nor OpenPGP, set [cards.pkcs11] modules.",
}


def channel_keys(config: Config) -> Iterator[Finding]:
    terms = channel_terms(config) if os.geteuid() == 0 else None
    if terms and TEST_KEY in (terms.keys.enc, terms.keys.mac):
        detail = "The secure channel uses the test keys that everybody knows."
        yield Finding("configuration", "warning", detail, "Give the cards keys of your own.")


def hardware(user: str, config: Config) -> Iterator[Finding]:
    findings: list[Finding] = []
    worker = Worker("doctor")
    try:
        worker.submit(lambda: findings.extend(_hardware(user, config))).result(_PATIENCE)
    except TimeoutError:
        findings.append(Finding("pcscd", "failed", "pcscd or a card hangs.", _RESTART_PCSCD))
    except PcscError as error:
        if error.denied:  # polkit admits only root and the login in the foreground
            detail = "It refuses this login, so the card cannot be checked."
            findings.append(Finding("pcscd", "warning", detail, "sudo handlerd doctor"))
        else:
            findings.append(Finding("pcscd", "failed", str(error), _RESTART_PCSCD))
    worker.close()
    yield from findings


def _hardware(user: str, config: Config) -> Iterator[Finding]:
    with Context() as context:
        readers, cards = context.readers(), context.cards()
    yield Finding("pcscd", "ok", "It answers.")
    if not readers:
        fix = (
            "Plug in the reader or token. A YubiKey needs PIV on: `ykman config usb --enable piv`."
        )
        yield Finding("readers", "failed", "There is none.", fix)
        return
    for name in readers:
        yield Finding("readers", "ok", name)
    if not cards:
        detail = str(mute_card()) if context.mute else "No card is inserted."
        yield Finding("card", "failed", detail, "Insert your card.")
    reports = [list(_card(reader, counter, user, config)) for reader, counter in cards.items()]
    # If one card works, the others probably belong to someone else and are not reported.
    for findings in [found for found in reports if found[0].status != "failed"] or reports:
        yield from findings


def _card(reader: str, counter: int, user: str, config: Config) -> Iterator[Finding]:
    """The first finding says whether the card works."""
    # No secure channel: trying wrong keys can lock the card, so only a login does that.
    plain = replace(config, enroller_secure_channel="none")
    try:
        with Connection(reader, counter) as link, link.transaction():
            if not (found := survey.whole(link, plain)).found:
                raise found.no_key()
            key = key_that_counts(found.found, config, user)
            with opened(link, plain, key.card) as card:
                tries, unchanged = card.tries_left(), card.factory_secrets("")
    except Refusal as refusal:
        fix = _CARD_FIXES.get(refusal.failure, "Take the card out and put it in again.")
        yield Finding("card", "failed", f"{reader}: {refusal}", fix)
        return
    yield _card_finding(f"The {card.profile} card in {reader}", key, tries, user, config)
    for secret in unchanged:
        yield Finding("secrets", "warning", *factory_warning(card.profile, secret))
    yield from fleet.gaps([certificates.parse(key.der)] if key.der else [], config)


def _card_finding(what: str, key: Found, tries: int | None, user: str, config: Config) -> Finding:
    if tries == 0:
        fix = "Have its issuer unblock it. For a YubiKey: `ykman piv access unblock-pin`."
        return Finding("card", "failed", f"{what} is blocked.", fix)
    how = ""
    if key.der and _may_read_store(config):
        certificate = certificates.parse(key.der)
        enrolled = Store(config.state_dir).owners(certificates.fingerprint(key.der))
        by_rules = config.mappings or config.directory != "none"
        if not enrolled and by_rules and not certificates.is_self_signed(certificate):
            found = explanation.explain(certificate, config, key.card.may_map)
            how = "; " + "; ".join(found.why[1:]).removesuffix(".")
            if user not in found.users or not found.trusted:
                whose = ", ".join(found.users) or "nobody"
                detail = found.problem or f"{what} maps to {whose}{how}."
                return Finding("card", "failed", detail, "sudo handlerd explain")
        elif user not in enrolled:
            detail = f"{what} is enrolled for {', '.join(enrolled) or 'nobody'}."
            return Finding("card", "failed", detail, _way_to_enrol(key, user, config))
    if tries is not None and tries < 3:
        fix = "Log in with the right PIN to get them back: `handlerd login`."
        return Finding("card", "warning", f"{what} has {count_tries(tries)}.", fix)
    return Finding("card", "ok", f"{what} answers{how}.")


def _way_to_enrol(key: Found, user: str, config: Config) -> str:
    """The enroll command if it would succeed, or else why it would not."""
    if not key.card.keys:
        return _setup(user)
    der = key.der or b""
    pinned = certificates.is_self_signed(certificates.parse(der))
    try:
        enrolling.accept(der, key.card.keys, user, pinned, config, remember=False)
    except Refusal as refusal:
        return f"{refusal} `{_setup(user)}` shows what can be done."
    return f"sudo handlerd enroll {shlex.quote(user)}{' --trust-self-signed' * pinned}"


def _setup(user: str) -> str:
    return f"sudo handlerd setup {shlex.quote(user)}"


def enrollments(user: str, config: Config) -> Iterator[Finding]:
    if not _may_read_store(config):
        yield Finding("enrolment", "warning", "Only root can check this.", "sudo handlerd doctor")
        return
    whole, damaged = Store(config.state_dir).entries(user)
    for problem in damaged:
        yield Finding("enrolment", "failed", str(problem), f"sudo handlerd unenroll {user} CARD")
    if not whole and owners.needs_no_enrolment(user, config):
        yield Finding("enrolment", "ok", f"{user} needs none if a rule or SSSD names them.")
    elif not whole and not damaged:
        yield Finding("enrolment", "failed", f"{user} has no card.", _setup(user))
    for enrollment in whole:
        yield Finding("enrolment", "ok", f"Card {enrollment.fingerprint[:12]} belongs to {user}.")
        if not certificates.is_stand_in(enrollment.certificate):
            yield _certificate(enrollment, config)


def _certificate(enrollment: Enrollment, config: Config) -> Finding:
    card, expires = enrollment.fingerprint[:12], enrollment.certificate.not_valid_after_utc
    renew = (
        f"Have it renewed, run `{_setup(enrollment.user)}`, "
        f"then `sudo handlerd unenroll {shlex.quote(enrollment.user)} {card}`."
    )
    if enrollment.pinned:
        renew = f"Run `{_setup(enrollment.user)}`, which offers to renew it."
    try:
        keys = KEYS.get(enrollment.profile, frozenset())
        validation.validate(enrollment.certificate, keys, config, enrollment.pinned)
    except Refusal as refusal:
        lapsed = refusal.failure in (Failure.EXPIRED, Failure.REVOKED)
        fix = renew if lapsed else "Check the [trust] settings; see `man handlerd.toml`."
        return Finding("certificate", "failed", f"Card {card}: {refusal}", fix)
    detail = f"The certificate of card {card} expires on {expires:%Y-%m-%d}."
    if expires - datetime.now(UTC) < _EXPIRY_WARNING:
        return Finding("certificate", "warning", detail, renew)
    return Finding("certificate", "ok", detail)


def _may_read_store(config: Config) -> bool:
    return os.access(config.state_dir, os.R_OK | os.X_OK) or not os.path.exists(config.state_dir)
