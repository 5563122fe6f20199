"""Checks that a login by PIN can open the keyring."""

import os
import shlex
from collections.abc import Iterator

from handlerd.config import Config
from handlerd.doctor import Finding, pam_stack
from handlerd.trust.keyring.copies import Copies


def stored_passwords(user: str, config: Config) -> Iterator[Finding]:
    if os.geteuid():
        return
    copies, setup = Copies(user, config).all(), f"sudo handlerd setup {shlex.quote(user)}"
    if not pam_stack.has_option("keyring"):
        if any(copy.sealed for copy in copies):
            detail = "The profile handlerd-keyring is off, but a password is still stored."
            place = shlex.quote(str(config.state_dir / "keyring"))
            yield Finding("keyring", "warning", detail, f"sudo find {place} -type f -delete")
        return
    for copy in copies:
        card = f"Card {copy.card[:12]}"
        if copy.sealed:
            yield Finding("keyring", "ok", f"{card} can open the password of {user}.")
        elif copy.key:
            fix = f"Log in once with the password, or run `{setup}`."
            if not pam_stack.has_option("password-follows"):
                fix += " A directory's account needs the profile handlerd-keyring-directory."
            yield Finding("keyring", "warning", f"{card} has no stored password yet.", fix)
        else:
            detail = f"{card} has shown no key that decrypts, so it cannot open the keyring."
            fix = "Give it one in PIV slot 9D, or an OpenPGP encryption key. Then log in with it."
            yield Finding("keyring", "warning", detail, fix)
