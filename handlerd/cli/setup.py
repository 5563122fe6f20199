"""Set up the inserted token, step by step: find the best way to use it, have its factory secrets
changed, enrol it, enable PAM, and test the lock. It asks before each change, and you can run it
again at any point. Needs root."""

import argparse
import asyncio
import os
import pwd
import shlex
import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime

from handlerd import accounts, config
from handlerd.cards.card import Found
from handlerd.cards.piv import SECRETS
from handlerd.cards.profiles import factory_warning
from handlerd.cards.serial import yubikey_number
from handlerd.cards.survey import Survey
from handlerd.cli import enrolling, enrollments, terminal, ykman
from handlerd.cli.inserted import InsertedCard
from handlerd.doctor import Finding, gpg, lock, system
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.text import printable
from handlerd.trust import certificates, explanation
from handlerd.trust.accounts import owners
from handlerd.trust.accounts.enrolling import accept
from handlerd.trust.accounts.store import Store

_FACTORY = {"PIN": "123456", "PUK": "12345678"}
_WAIT_FOR_A_TOKEN = 120


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "user", metavar="USER", nargs="?", help="the account (default: yours, under sudo too)"
    )
    terminal.add_reader_option(parser)


def execute(arguments: argparse.Namespace) -> int:
    settings = config.load()
    user = accounts.find(arguments.user or os.environ.get("SUDO_USER") or accounts.own_name())
    Store(settings.state_dir).prepare()
    if not sys.stdin.isatty():
        raise bad_setup("setup asks questions, so it needs a terminal. Scripts can use `enroll`.")
    _say(f"Setting up a token for {user.pw_name}.")
    try:
        _offer_sharing(user)  # first, since gpg may be holding the token
        token = _Token(_wait_for(arguments.reader, settings), user.pw_name, settings)
        try:
            can_log_in = token.set_up()
        finally:  # also if nothing has changed: an earlier run may have been killed before this
            enrollments.tell_daemon()
        if can_log_in:
            _offer_pam()
        return 0 if _test_lock(user.pw_name, settings) else 1
    finally:
        _say("\n" + _way_back(user.pw_name))


def _way_back(user: str) -> str:
    if accounts.is_card_only(user):
        return f"Without the token, you cannot log in. {terminal.password_back(user)}"
    return (
        "Without the token, type your password as before: handlerd leaves it working.\n"
        f"To stop using the token, run `sudo handlerd unenroll {shlex.quote(user)} --all`."
    )


class _Token:
    def __init__(self, inserted: InsertedCard, user: str, settings: config.Config) -> None:
        self._inserted, self._user, self._settings = inserted, user, settings
        self._store = Store(settings.state_dir)
        self._survey: Survey = inserted.look()
        self._ykman = ykman.Ykman(inserted.reader, yubikey_number(self._survey.serials))
        self._has_ykman, self._unchanged, self._profile = False, list[str](), ""
        self._secrets_are_known = True
        if (applet := self._survey.applet) and applet.slot:
            with inserted.open(applet):
                self._has_ykman, self._profile = applet.works_with_ykman(), applet.profile
                self._unchanged = applet.factory_secrets("")
                if self._has_ykman and not applet.tells_of_secrets():
                    self._unchanged, self._secrets_are_known = [*SECRETS.values()], False

    def set_up(self) -> bool:
        """Whether the token can log in afterwards."""
        key = self._usable_key() or self._renewed_key() or self._new_key()
        if not key:
            self._only_lock()
            return False
        if key.card.slot:  # the secrets that ykman changes are those of the slots
            self._change_secrets()
        if self._is_the_users(key):
            _say(f"The key in {key.card.place} logs {self._user} in already.")
            return True
        pinned = bool(key.der) and certificates.is_self_signed(certificates.parse(key.der or b""))
        enrolling.check_it_would_count(key, self._survey, self._settings)
        terminal.confirm(f"Enrol the key in {key.card.place} for {self._user}?", "`enroll`")
        enrolling.note_if_second(key, self._survey, self._settings)
        new = enrolling.with_pin(self._inserted, key, self._user, pinned, self._settings, None)
        same_key = certificates.public_key_bytes(new.certificate)
        for old in self._store.entries(self._user)[0]:  # those from before a renewal
            if (
                old.fingerprint != new.fingerprint
                and certificates.public_key_bytes(old.certificate) == same_key
            ):
                self._store.remove(self._user, old.fingerprint)
        _say(enrollments.announce(new))
        return True

    def _usable_key(self) -> Found | None:
        """A key that already logs this user in, or else the first that can be enrolled. Someone
        who uses gpg gets its key, since a login with another applet makes gpg ask for its PIN."""
        uses_gpg = gpg.is_used_by(accounts.find(self._user))

        def rank(key: Found) -> tuple[bool, bool]:
            return not self._is_the_users(key), not (uses_gpg and key.card.used_by_gpg)

        for key in sorted(self._survey.keys, key=rank):
            if not key.der:
                return key
            certificate = certificates.parse(key.der)
            pinned = certificates.is_self_signed(certificate)
            ends_soon = (
                certificate.not_valid_after_utc - datetime.now(UTC) < 2 * owners.EXPIRY_WARNING
            )
            try:
                accept(key.der, key.card.keys, self._user, pinned, self._settings, remember=False)
            except Refusal as refusal:
                _say(f"The key in {key.card.place} cannot be used. {refusal}")
            else:
                return (self._renewed_key() or key) if ends_soon else key
        return None

    def _is_the_users(self, key: Found) -> bool:
        if not key.der:
            return False
        found = explanation.explain(certificates.parse(key.der), self._settings, key.card.may_map)
        return found.trusted and self._user in found.users

    def _renewed_key(self) -> Found | None:
        for key in self._survey.keys:
            if not (self._has_ykman and key.card.slot and key.der):
                continue
            certificate = certificates.parse(key.der)
            if (
                certificates.is_self_signed(certificate)
                and certificates.key_type(certificate) in key.card.keys
            ):
                end = f"{certificate.not_valid_after_utc:%Y-%m-%d}"
                if self._with_ykman(f"Its certificate ends on {end}. Renew it? The key stays."):
                    self._ykman.renew(self._user, f"{key.card.slot:02x}")
                    return self._read_again(key.card.place)
                break
        return None

    def _new_key(self) -> Found | None:
        if not (self._has_ykman and (applet := self._survey.applet)):
            return None
        if any(key.card.place == applet.place for key in self._survey.keys):
            return None  # it may be the company's, and only its CA is missing here
        question = f"Make a key in {applet.place}? Any key that is there would be lost."
        if not self._with_ykman(f"The token shows no key to log in with. {question}"):
            return None
        self._ykman.make_key(self._user)
        return self._read_again(applet.place)

    def _with_ykman(self, question: str) -> bool:
        """The secrets are changed first, since ykman goes on to ask for them."""
        if not ykman.is_installed():
            _say("To give it a key, run `sudo apt install yubikey-manager`, and then setup again.")
            return False
        if agreed := _agrees(question):
            self._change_secrets()
        return agreed

    def _read_again(self, place: str) -> Found | None:
        self._survey = self._inserted.look()
        return next((key for key in self._survey.keys if key.card.place == place), None)

    def _change_secrets(self) -> None:
        unchanged, self._unchanged = self._unchanged, []
        for secret in unchanged:
            risk, fix = factory_warning(self._profile, secret)
            _say(risk if self._secrets_are_known else risk.replace(" is still", " may still be"))
            if not ykman.is_installed():
                _say(f"{fix} It is in the package yubikey-manager.")
            elif _agrees(f"Change the {secret} now?"):
                if secret in _FACTORY:
                    _say(f"The factory's {secret} is {_FACTORY[secret]}. Note down the new one.")
                try:
                    self._ykman.change(secret)
                except Refusal:
                    _say(f"ykman has failed, so the {secret} may be unchanged. Going on.")

    def _only_lock(self) -> None:
        if not self._survey.serials:
            hint = "For a card with a PKCS#11 module, set [cards.pkcs11] modules."
            raise Refusal(Failure.WRONG_CARD, f"handlerd cannot use this card as it is. {hint}")
        if self._user in self._store.owners(
            certificates.fingerprint(self._survey.serials[0].der or b"")
        ):
            _say("The token is enrolled to lock already.")
            return
        question = "The token can still lock the screen, and your password opens it. Set that up?"
        terminal.confirm(question, "`enroll --lock-only`")
        enrollment = enrolling.lock_only(self._survey, self._user, self._settings)
        _say(enrollments.announce(enrollment))


def _wait_for(reader: str | None, settings: config.Config) -> InsertedCard:
    for waited in range(2 * _WAIT_FOR_A_TOKEN):
        try:
            return InsertedCard(reader, settings)
        except Refusal as refusal:
            if refusal.failure is not Failure.NO_CARD:
                raise
        if not waited:
            _say("Insert your token.")
        time.sleep(0.5)
    return InsertedCard(reader, settings)


def _offer_sharing(user: pwd.struct_passwd) -> None:
    for finding in gpg.sharing(user):
        if finding.status == "ok":
            continue
        _say(finding.detail)
        if _agrees("Add the settings that mend this to ~/.gnupg/scdaemon.conf?"):
            gpg.share(user)
        else:
            _say(f"To do it later: {finding.fix}")


def _offer_pam() -> None:
    if system.pam_files():
        return
    if not (shutil.which("pam-auth-update") and os.path.exists("/usr/share/pam-configs/handlerd")):
        _say("To unlock with the PIN, add pam_handlerd.so to PAM; see `man pam_handlerd`.")
    elif _agrees("Let the PIN work wherever your password does? The password keeps working."):
        subprocess.run(["pam-auth-update", "--enable", "handlerd"], check=False)
        if not system.pam_files():
            _say("PAM has been edited by hand here, so add the line yourself: `man pam_handlerd`.")


def _test_lock(user: str, settings: config.Config) -> bool:
    if not _agrees("Test the lock now? You will pull the token, and then unlock the screen."):
        return True
    _show(finding := asyncio.run(lock.test_lock(user, settings, _say)))
    return finding.status != "failed"


def _agrees(question: str) -> bool:
    return asyncio.run(terminal.agrees(question, "`enroll`"))


def _show(*findings: Finding) -> None:
    for finding in findings:
        _say(finding.detail + (f"\nTo fix that: {finding.fix}" if finding.fix else ""))


def _say(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))), flush=True)
