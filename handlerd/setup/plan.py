"""The steps of a setup. This is a pure function of the facts that token.py and login.py find."""

from dataclasses import dataclass
from enum import Enum, auto

from handlerd.errors import Failure, Refusal
from handlerd.setup.login import Login
from handlerd.setup.token import Token
from handlerd.text import count_tries


class Action(Enum):
    SHARE_WITH_GPG = auto()
    CHANGE_SECRET = auto()
    MAKE_KEY = auto()
    RENEW = auto()
    ENROL = auto()
    LOCK_ONLY = auto()
    ENABLE_PIN = auto()
    KEYRING = auto()
    TEST_LOCK = auto()


@dataclass(frozen=True)
class Step:
    action: Action
    text: str
    question: str = ""  # a step that can destroy something has its own
    secret: str = ""


def steps(token: Token, login: Login, user: str) -> list[Step]:
    """Raises if nothing can be done with this token."""
    new_key = _new_key(token) if token.has_ykman else None
    logs_in = bool(token.key or new_key)
    plan = [Step(Action.SHARE_WITH_GPG, "Have gpg share the token.")] * login.gpg_holds_tokens
    if logs_in and token.tries_left == 0:
        fix = "`ykman piv access unblock-pin`, `gpg --change-pin`, or its issuer can unblock it."
        raise Refusal(Failure.BLOCKED, f"The token's PIN is blocked. {fix}")
    secrets = [_change(name, token) for name in token.unchanged if _can_change(name, token)]
    secrets *= logs_in
    # The management key comes last, so that nobody has to type the new one.
    plan += [step for step in secrets if step.secret != "management key"]
    plan += [new_key] if new_key else []
    plan += [step for step in secrets if step.secret == "management key"]
    if new_key or (token.key and not token.logs_in):
        place = token.key.card.place if token.key and not new_key else ""
        plan.append(Step(Action.ENROL, f"Enrol the key{place and ' in '}{place} for {user}."))
    elif not logs_in and not token.locks:
        if not token.survey.serials:
            hint = "For a card with a PKCS#11 module, set [cards.pkcs11] modules."
            raise Refusal(Failure.WRONG_CARD, f"handlerd cannot use this card as it is. {hint}")
        text = f"Enrol the token for {user}, only to lock the screen. Your password opens it."
        plan.append(Step(Action.LOCK_ONLY, text))
    if logs_in and login.has_profiles and not login.takes_pin:
        plan.append(Step(Action.ENABLE_PIN, "Let the PIN unlock. Your password keeps working."))
    if logs_in and login.has_profiles and not (login.opens_keyring and token.has_password):
        plan.append(Step(Action.KEYRING, "Offer to have the PIN open your keyring too."))
    if login.has_desktop:
        question = "With these settings, pulling the token can log you out. Test the lock?"
        text = "Test the lock: you pull the token, and then unlock the screen."
        plan.append(Step(Action.TEST_LOCK, text, question * login.may_log_out))
    return plan


def remarks(token: Token, login: Login, user: str) -> list[str]:
    """What the person should know before they agree."""
    said = [*token.problems]
    if token.others:
        said.append(f"This token belongs to {', '.join(token.others)}, and will go on doing so.")
    if token.logs_in and token.key:
        said.append(f"The key in {token.key.card.place} logs {user} in already.")
    elif token.locks:
        said.append("The token is enrolled to lock already.")
    if token.key and token.tries_left in (1, 2):
        said.append(f"Its PIN has {count_tries(token.tries_left)}.")
    if token.works_with_ykman and not token.has_ykman and (token.unchanged or _new_key(token)):
        said.append("For new keys, run `sudo apt install yubikey-manager`, and then setup again.")
    if not (login.has_profiles or login.takes_pin):
        said.append("To unlock with the PIN, add pam_handlerd.so to PAM; see `man pam_handlerd`.")
    if not login.has_desktop:
        said.append("To test the lock, run `sudo handlerd doctor --test-lock` on your desktop.")
    return said


def _new_key(token: Token) -> Step | None:
    if token.ends:
        question = f"Its certificate ends on {token.ends}. Replace it? The key stays."
        return Step(Action.RENEW, "Renew the token's certificate.", question)
    if token.empty_slot and not token.key:
        question = f"Make a key in {token.empty_slot}? Any key that is there would be lost."
        return Step(Action.MAKE_KEY, f"Make a key in {token.empty_slot}.", question)
    return None


def _can_change(secret: str, token: Token) -> bool:
    return token.has_ykman or (token.secrets_are_known and secret != "management key")


def _change(secret: str, token: Token) -> Step:
    verb = "is still" if token.secrets_are_known else "may still be"
    return Step(
        Action.CHANGE_SECRET, f"Change the {secret}, which {verb} the factory's.", "", secret
    )
