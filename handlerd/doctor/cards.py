"""Checks of pcscd, the readers, the inserted cards and the enrolments. No PIN is needed."""

import os
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from cryptography import x509

from handlerd.cards.keys import TEST_KEY
from handlerd.cards.profiles import KEYS, channel_terms, opened
from handlerd.config import Config
from handlerd.doctor import Finding, fleet
from handlerd.errors import Failure, Refusal
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context, PcscError
from handlerd.text import count_tries
from handlerd.trust import certificates, explanation, owners, validation
from handlerd.trust.store import Enrollment, Store
from handlerd.worker import Worker

_PATIENCE = 20
_EXPIRY_WARNING = timedelta(days=30)
_RESTART_PCSCD = "sudo systemctl enable --now pcscd.socket; sudo systemctl restart pcscd"
_CARD_FIXES = {
    Failure.CARD_BUSY: "Close the program that holds the card.",
    Failure.WRONG_CARD: "Give the card a key and a certificate in PIV slot 9A; see docs/cards.md.",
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
        yield Finding("card", "failed", "No card is inserted.", "Insert your card.")
    seen: list[x509.Certificate] = []
    findings = [_card(reader, counter, user, config, seen) for reader, counter in cards.items()]
    # Beside a card that works, the others are somebody else's business.
    yield from [finding for finding in findings if finding.status != "failed"] or findings
    yield from fleet.gaps(seen, config)


def _card(
    reader: str, counter: int, user: str, config: Config, seen: list[x509.Certificate]
) -> Finding:
    # Without a secure channel, whose keys only a login may put to the test.
    plain = replace(config, enroller_secure_channel="none")
    try:
        with Connection(reader, counter) as link, link.transaction(), opened(link, plain) as card:
            der, tries = card.certificate(), card.tries_left()
    except Refusal as refusal:
        fix = _CARD_FIXES.get(refusal.failure, "Take the card out and put it in again.")
        return Finding("card", "failed", f"{reader}: {refusal}", fix)
    what = f"The {card.profile} card in {reader}"
    if tries == 0:
        fix = "Have its issuer unblock it. For a YubiKey: `ykman piv access unblock-pin`."
        return Finding("card", "failed", f"{what} is blocked.", fix)
    how = ""
    if der and _may_read_store(config):
        seen.append(certificates.parse(der))
        enrolled = Store(config.state_dir).owners(certificates.fingerprint(der))
        if not enrolled and (config.mappings or config.directory != "none"):
            found = explanation.explain(seen[-1], config)
            how = "; " + "; ".join(found.why[1:]).removesuffix(".")
            if user not in found.users or not found.trusted:
                detail = (
                    found.problem or f"{what} maps to {', '.join(found.users) or 'nobody'}{how}."
                )
                return Finding("card", "failed", detail, "sudo handlerd explain")
        elif user not in enrolled:
            detail = f"{what} is enrolled for {', '.join(enrolled) or 'nobody'}."
            return Finding("card", "failed", detail, f"sudo handlerd enroll {user}")
    if tries is not None and tries < 3:
        fix = "Log in with the right PIN to get them back: `handlerd login`."
        return Finding("card", "warning", f"{what} has {count_tries(tries)}.", fix)
    return Finding("card", "ok", f"{what} answers{how}.")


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
        yield Finding("enrolment", "failed", f"{user} has no card.", f"sudo handlerd enroll {user}")
    for enrollment in whole:
        yield Finding("enrolment", "ok", f"Card {enrollment.fingerprint[:12]} belongs to {user}.")
        yield _certificate(enrollment, config)


def _certificate(enrollment: Enrollment, config: Config) -> Finding:
    card, expires = enrollment.fingerprint[:12], enrollment.certificate.not_valid_after_utc
    renew = (
        f"Renew it, run `sudo handlerd enroll {enrollment.user}`, "
        f"then `sudo handlerd unenroll {enrollment.user} {card}`."
    )
    try:
        keys = KEYS.get(enrollment.profile, frozenset())
        validation.validate(enrollment.certificate, keys, config, enrollment.pinned)
    except Refusal as refusal:
        lapsed = refusal.failure in (Failure.EXPIRED, Failure.REVOKED)
        fix = renew if lapsed else "Check the [trust] settings; see `man handlerd.toml`."
        return Finding("certificate", "failed", f"Card {card}: {refusal}", fix)
    detail = f"That of card {card} expires on {expires:%Y-%m-%d}."
    if expires - datetime.now(UTC) < _EXPIRY_WARNING:
        return Finding("certificate", "warning", detail, renew)
    return Finding("certificate", "ok", detail)


def _may_read_store(config: Config) -> bool:
    return os.access(config.state_dir, os.R_OK | os.X_OK) or not os.path.exists(config.state_dir)
