"""What a person at a lock screen should do next, for the failures whose message does not say."""

from handlerd.errors import Failure, Refusal

_REINSERT = "Take it out and put it back."
_ASK = "Ask your administrator."
NEXT_STEPS = {
    Failure.NO_CARD: "Insert it and try again.",
    Failure.CARD_ERROR: _REINSERT,
    Failure.PAD_TIMEOUT: "Try again.",
    Failure.PAD_LENGTH: "Try again.",
    Failure.PAD_FIREWALL: "Press Enter, and type the PIN there.",
    Failure.PAD_REQUIRED: "Press Enter, and type the PIN on such a reader.",
    **dict.fromkeys(
        (
            Failure.REVOKED,
            Failure.UNTRUSTED,
            Failure.BAD_SIGNATURE,
            Failure.CHANNEL_FAILED,
            Failure.DIRECTORY,
            Failure.BAD_SETUP,
            Failure.INTERNAL,
        ),
        _ASK,
    ),
}


def with_next_step(refusal: Refusal, password_works: bool) -> Refusal:
    step = NEXT_STEPS.get(refusal.failure)
    if step is _ASK and password_works:
        step = "Use your password."
    if not step:
        return refusal
    return Refusal(refusal.failure, f"{str(refusal).rstrip('.')}. {step}", refusal.tries_left)
