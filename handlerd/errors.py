"""The failures that handlerd reports, each with a name."""

from enum import StrEnum


class Failure(StrEnum):
    """Each value is the last part of a D-Bus error name; the interface XML explains them."""

    PERMISSION_DENIED = "PermissionDenied"
    UNKNOWN_USER = "UnknownUser"
    NOT_ENROLLED = "NotEnrolled"
    NO_CARD = "NoCard"
    WRONG_CARD = "WrongCard"
    CARD_BUSY = "CardBusy"
    CARD_REMOVED = "CardRemoved"
    CARD_ERROR = "CardError"
    CHANNEL_FAILED = "ChannelFailed"
    INVALID_PIN = "InvalidPin"
    WRONG_PIN = "WrongPin"
    MAYBE_PASSWORD = "MaybePassword"
    LAST_TRY = "LastTry"
    BLOCKED = "Blocked"
    NOT_TOUCHED = "NotTouched"
    PAD_TIMEOUT = "PadTimeout"
    PAD_CANCELLED = "PadCancelled"
    PAD_MISMATCH = "PadMismatch"
    PAD_LENGTH = "PadLength"
    PAD_PARAMETER = "PadParameter"
    PAD_ABORTED = "PadAborted"
    PAD_FIREWALL = "PadFirewall"
    PAD_REQUIRED = "PadRequired"
    EXPIRED = "Expired"
    REVOKED = "Revoked"
    UNTRUSTED = "Untrusted"
    BAD_SIGNATURE = "BadSignature"
    MECHANISM_FAILED = "MechanismFailed"
    CANCELLED = "Cancelled"
    TIMEOUT = "Timeout"
    NOT_EXPECTED = "NotExpected"
    LIMIT_EXCEEDED = "LimitExceeded"
    UNAVAILABLE = "Unavailable"
    DIRECTORY = "DirectoryUnavailable"
    BAD_SETUP = "BadSetup"
    INTERNAL = "Internal"

    @property
    def is_the_pads(self) -> bool:
        """Whether the pinpad failed. If so, no PIN has reached the card."""
        return self.startswith("Pad")


class Refusal(Exception):
    """A failure with a sentence for the person. The sentence never holds a PIN."""

    def __init__(self, failure: Failure, message: str, tries_left: int | None = None) -> None:
        super().__init__(message)
        self.failure = failure
        self.tries_left = tries_left


def bad_setup(message: str) -> Refusal:
    return Refusal(Failure.BAD_SETUP, message)


def cancelled() -> Refusal:
    return Refusal(Failure.CANCELLED, "Cancelled.")


def card_busy() -> Refusal:
    return Refusal(
        Failure.CARD_BUSY, "Another program is using the card. Take it out and put it back."
    )


def mute_card() -> Refusal:
    return Refusal(Failure.NO_CARD, "A card is in, but does not answer. Is it the right way up?")


def internal_error() -> Refusal:
    return Refusal(Failure.INTERNAL, "Internal error; see the daemon's log.")
