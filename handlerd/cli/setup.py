"""Set up the inserted token: find the best way to use it, change its factory secrets, enrol it,
enable PAM, and test the lock. It shows its plan and asks first. You can run it again at any point.
Needs root."""

import argparse
import asyncio
import os
import pwd
import secrets
import shlex
import subprocess
import sys
import time
from contextlib import suppress

from handlerd import accounts, config
from handlerd.cards.serial import yubikey_number
from handlerd.cli import enrolling, enrollments, terminal
from handlerd.cli.inserted import InsertedCard
from handlerd.doctor import Finding, gpg, lock, pam_stack
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.pcsc.selection import readers_with_cards
from handlerd.setup import login, plan, token, ykman
from handlerd.setup.plan import Action, Step
from handlerd.text import printable
from handlerd.trust import certificates
from handlerd.trust.accounts.store import Store
from handlerd.trust.keyring.copies import Copies

_WAIT_FOR_A_TOKEN = 120
_ATTEMPTS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "user", metavar="USER", nargs="?", help="the account (default: yours, under sudo too)"
    )
    terminal.add_reader_option(parser)


def execute(arguments: argparse.Namespace) -> int:
    settings = config.load()
    user = accounts.meant(arguments.user)
    Store(settings.state_dir).prepare()
    if not sys.stdin.isatty():
        raise bad_setup("setup asks questions, so it needs a terminal. Scripts can use `enroll`.")
    _say(f"Setting up a token for {user.pw_name}.")
    inserted = _wait_for(arguments.reader, user, settings)
    try:
        return _Setup(inserted, user, settings).run()
    finally:  # also if nothing has changed: an earlier run may have been killed before this
        enrollments.tell_daemon()
        _say("\n" + _way_back(user.pw_name))


class _Setup:
    def __init__(
        self, inserted: InsertedCard, account: pwd.struct_passwd, settings: config.Config
    ) -> None:
        self._inserted, self._account, self._settings = inserted, account, settings
        self._user, self._store = account.pw_name, Store(settings.state_dir)
        self._token, self._login = self._examine(), login.examine(account, settings)
        self._ykman = ykman.Ykman(inserted.reader, yubikey_number(self._token.survey.serials))
        known = self._token.secrets_are_known
        self._ykman.has_factory_key = known and "management key" in self._token.unchanged
        self._status = 0

    def run(self) -> int:
        facts = self._token, self._login, self._user
        _say(*plan.remarks(*facts))
        if steps := plan.steps(*facts):
            _say("The plan:", *(f"  {n}. {step.text}" for n, step in enumerate(steps, 1)))
            terminal.confirm("Go ahead?", "`enroll`")
        for step in steps:
            if not step.question or _agrees(step.question):
                self._do(step)
            elif step.action is Action.MAKE_KEY:
                _say("For a token that only locks, run `sudo handlerd enroll --lock-only USER`.")
                return 1
        if sum(len(e.token_names) for e in self._store.entries(self._user)[0]) == 1:
            _say("If you have a spare token, plug it in and run setup again.")
        return self._status

    def _examine(self) -> token.Token:
        survey, uses_gpg = self._inserted.look(), gpg.is_used_by(self._account)
        return token.examine(survey, self._inserted.open, self._user, uses_gpg, self._settings)

    def _do(self, step: Step) -> None:
        match step.action:
            case Action.SHARE_WITH_GPG:
                gpg.share(self._account)
            case Action.CHANGE_SECRET:
                self._change(step.secret)
            case Action.MAKE_KEY:
                self._ykman.make_key(self._user)
            case Action.RENEW if key := self._token.to_renew:
                self._ykman.renew(self._user, f"{key.card.slot:02x}")
            case Action.ENROL:
                self._enrol()
            case Action.LOCK_ONLY:
                new = enrolling.lock_only(self._token.survey, self._user, self._settings)
                _say(enrollments.announce(new))
            case Action.ENABLE_PIN:
                self._enable(with_keyring=False)
            case Action.KEYRING:
                self._offer_keyring()
            case Action.TEST_LOCK:
                enrollments.tell_daemon()
                _show(finding := asyncio.run(lock.test_lock(self._user, self._settings, _say)))
                self._status = int(finding.status == "failed")

    def _change(self, secret: str) -> None:
        if not self._token.secrets_are_known or secret == "management key":
            try:
                self._ykman.change(secret)
            except Refusal:
                # ykman 4 sets a CanoKey's key, and then fails to write an object of Yubico's.
                if self._token.secrets_are_known and secret not in self._examine().unchanged:
                    _say("The key was changed all the same. Note down the new management key.")
                else:
                    _say(f"ykman has failed, so the {secret} may be unchanged. Going on.")
        elif secret == "PUK":
            self._new_puk()
        else:
            self._ykman.pin = self._new_pin()
        if secret == "PIN" and (self._token.logs_in or self._token.others):
            self._inserted.report_new_pin(self._ykman.pin)

    def _new_puk(self) -> None:
        try:
            self._replace("PUK", puk := f"{secrets.randbelow(10**8):08}")
        except Refusal as refusal:
            if refusal.failure is not Failure.BLOCKED:
                raise
            _say("The PUK is blocked, so nobody can use it. Going on.")
        else:
            _say(f"The new PUK is {puk}. Note it down: it unblocks the PIN.")

    def _new_pin(self) -> str:
        for left in reversed(range(_ATTEMPTS)):
            try:
                pin = terminal.ask_secret("New PIN, 6 to 8 characters:", "`change-pin`", twice=True)
                self._replace("PIN", pin)
                break
            except Refusal as refusal:
                if refusal.failure is not Failure.INVALID_PIN or not left:
                    raise
                _say(str(refusal))
        return pin

    def _replace(self, secret: str, new: str) -> None:
        with self._inserted.open(self._token.survey.applet) as (card, pad):
            self._inserted.choose(new, pad)  # the settings may forbid the keyboard
            card.check_pin(new)
            try:
                card.replace_factory_secret(secret, new)
            finally:
                card.log_out()

    def _enrol(self) -> None:
        self._token, settings = self._examine(), self._settings
        if not (key := self._token.key):
            raise Refusal(Failure.WRONG_CARD, "The token still shows no key to log in with.")
        pinned = bool(key.der) and certificates.is_self_signed(certificates.parse(key.der or b""))
        enrolling.check_it_would_count(key, self._token.survey, settings)
        enrolling.note_if_second(key, self._token.survey, settings)
        typed = self._ykman.pin or None
        new = enrolling.with_pin(self._inserted, key, self._user, pinned, settings, typed)
        same_key = certificates.public_key_bytes(new.certificate)
        for old in self._store.entries(self._user)[0]:  # those from before a renewal
            is_earlier = old.fingerprint != new.fingerprint
            if is_earlier and certificates.public_key_bytes(old.certificate) == same_key:
                self._store.remove(self._user, old.fingerprint)
                Copies(self._user, settings).remove(old.fingerprint)
        _say(enrollments.announce(new))

    def _offer_keyring(self) -> None:
        copies, key = Copies(self._user, self._settings), self._token.key
        own = [copy for copy in copies.all() if key and copy.der == key.der]
        if own and not own[0].key:
            _say("This token has no key that decrypts, so it cannot open your keyring.")
        elif self._store_password(copies):
            self._enable(with_keyring=True)
            return
        if pam_stack.has_option("unlock-only"):
            _say("The first login takes your password, for the keyring. After that, the PIN works.")
        elif self._login.has_keyring and not self._login.opens_keyring:
            _say(
                "After a first login by PIN, your keyring will ask for the password. To use the "
                "PIN only for unlocking, run `sudo pam-auth-update --disable handlerd "
                "--enable handlerd-unlock-only`."
            )

    def _store_password(self, copies: Copies) -> bool:
        _say(
            "For the PIN to open your keyring, your password is stored, encrypted to the token. "
            "The token, its PIN and this disk together then give away the password."
        )
        if not login.has_local_password(self._user):
            return _agrees("Store it at your next login by password?")
        for _ in range(_ATTEMPTS):
            prompt = f"The password of {self._user}, or only Enter to store none:"
            if not (password := terminal.ask_secret(prompt, "a login by password", twice=False)):
                break
            if login.is_password(self._user, password):
                copies.store(os.fsencode(password))
                return True
            _say("That is not the password.")
        return False

    def _enable(self, with_keyring: bool) -> None:
        if options := login.profiles(self._login, with_keyring):
            quiet = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
            subprocess.run(["pam-auth-update", *options], env=quiet, check=False)
        if not (pam_stack.has_option("keyring") if with_keyring else pam_stack.asks_for_pin()):
            _say("PAM has been edited by hand here, so add the line yourself: `man pam_handlerd`.")


def _wait_for(reader: str | None, user: pwd.struct_passwd, settings: config.Config) -> InsertedCard:
    for waited in range(2 * _WAIT_FOR_A_TOKEN):
        try:
            inserted = InsertedCard(reader or _new_token(user.pw_name, settings), settings)
            inserted.look()
            return inserted
        except Refusal as refusal:
            hidden = refusal.failure in (Failure.NO_CARD, Failure.CARD_BUSY)
            if hidden and not waited and _take_from_gpg(user):
                continue
            if refusal.failure is not Failure.NO_CARD:
                raise
        if not waited:
            _say("Insert your token.")
        time.sleep(0.5)
    return InsertedCard(reader, settings)


def _new_token(user: str, settings: config.Config) -> str | None:
    """Of several tokens, the reader of the only one that is not this person's yet."""
    readers, new = readers_with_cards(settings), []
    for reader in readers if readers[1:] else ():
        with suppress(Refusal):
            survey = InsertedCard(reader, settings).look()
            if (survey.found or survey.applet) and user not in token.belongs_to(survey, settings):
                new.append(reader)
    if len(new) != 1:
        return None
    _say(f"Using the token in {new[0]}, which is not yours yet.")
    return new[0]


def _take_from_gpg(user: pwd.struct_passwd) -> bool:
    for finding in gpg.sharing(user):
        if finding.status != "ok":
            if _agrees("gpg may be keeping the token to itself. Have it share tokens from now on?"):
                gpg.share(user)
                _say("If nothing happens now, plug the token in again.")
                return True
            _say(f"To do that later: {finding.fix}")
    return False


def _way_back(user: str) -> str:
    if accounts.is_card_only(user):
        return f"Without the token, you cannot log in. {terminal.password_back(user)}"
    return (
        "Without the token, type your password as before: handlerd leaves it working.\n"
        f"To stop using the token, run `sudo handlerd unenroll {shlex.quote(user)} --all`."
    )


def _agrees(question: str) -> bool:
    return asyncio.run(terminal.agrees(question, "`enroll`"))


def _show(finding: Finding) -> None:
    _say(finding.detail + (f"\nTo fix that: {finding.fix}" if finding.fix else ""))


def _say(*texts: str) -> None:
    for text in texts:
        print("\n".join(map(printable, text.split("\n"))), flush=True)
