"""OpenPGP cards (versions 2 and 3), using the authentication key."""

from enum import IntEnum

from handlerd.cards.apdu import Command, Link, send

AID = bytes.fromhex("D27600012401")
SIGNING_PIN, USER_PIN = 0x81, 0x82  # one PIN, verified apart for the signature key and the others
LOG_OUT = 0xFF
READ_PUBLIC_KEY = 0x81
AUTHENTICATION_KEY = bytes.fromhex("A400")


class Instruction(IntEnum):
    VERIFY = 0x20
    CHANGE_REFERENCE_DATA = 0x24
    GENERATE_KEY_PAIR = 0x47  # also reads a public key
    INTERNAL_AUTHENTICATE = 0x88
    GET_DATA = 0xCA


class Tag(IntEnum):
    AID = 0x4F
    HISTORICAL_BYTES = 0x5F52
    CARDHOLDER = 0x65
    APPLICATION = 0x6E
    DISCRETIONARY = 0x73
    SECURITY = 0x7A
    CAPABILITIES = 0xC0
    ALGORITHM = 0xC3  # of the authentication key
    PIN_STATUS = 0xC4
    FINGERPRINTS = 0xC5
    CA_FINGERPRINTS = 0xC6
    CREATED = 0xCD
    TOUCH = 0xD8  # of the authentication key
    KDF = 0xF9
    PUBLIC_KEY = 0x7F49
    MODULUS = 0x81
    EXPONENT = 0x82
    POINT = 0x86


class Algorithm(IntEnum):
    RSA = 0x01
    ECDSA = 0x13
    EDDSA = 0x16


P_256 = bytes.fromhex("2A8648CE3D030107")
P_384 = bytes.fromhex("2B81040022")
ED25519 = bytes.fromhex("2B06010401DA470F01")


def get_data(tag: int) -> Command:
    return Command(0, Instruction.GET_DATA, tag >> 8, tag & 0xFF, le=0)


def is_selected(link: Link) -> bool:
    """Any card can be asked this."""
    return send(link, get_data(Tag.AID)).data.startswith(AID)


def has_pin(link: Link) -> bool:
    """Whether some program has given the selected applet its PIN. Version 2 cards do not say."""
    queries = (Command(0, Instruction.VERIFY, 0, which) for which in (SIGNING_PIN, USER_PIN))
    return any(send(link, query).ok for query in queries)
