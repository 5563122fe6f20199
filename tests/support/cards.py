"""Virtual cards for tests: they log what they are sent, and can be made to misbehave."""

import functools
import time
from contextlib import contextmanager

import pytest

from handlerd.cards.card import Key
from handlerd.errors import Refusal
from handlerd.trust.certificates import fingerprint, to_der
from handlerd.virtual.chip import PLAIN_ATR, YUBIKEY_ATR, Chip
from handlerd.virtual.enroller import EnrollerApplet
from handlerd.virtual.issuer import Issuer, new_key
from handlerd.virtual.openpgp import OpenPgpApplet
from handlerd.virtual.piv import PivApplet
from handlerd.virtual.pkcs15 import Entry
from handlerd.virtual.tokens import MODELS, Contents

PIN = "123456"
WRONG_PIN = "654321"
CA = Issuer("Test CA")
KINDS = ("piv", "enroller")


@functools.cache
def key_for(kind, owner=""):
    return new_key(kind)


class Card:
    """Also a `Link`, for tests that need no reader."""

    max_data, has_pinpad = 0, False
    seconds = 0  # that it has spent on commands

    def __init__(
        self,
        kind="piv",
        owner="alice",
        *,
        key_type=None,
        certificate=None,
        issuer=CA,
        pin=PIN,
        t0=False,
        domain=None,
        **piv_options,
    ):
        self.kind = kind
        self.key = key_for(key_type or (Key.P_256 if kind == "piv" else Key.RSA_1024), owner)
        self.certificate = certificate or issuer.issue(owner, self.key)
        der = to_der(self.certificate)
        self.fingerprint = fingerprint(der)
        if kind == "piv":
            self.applet = PivApplet(self.key, der, pin, **piv_options)
        else:
            self.applet = EnrollerApplet(domain=domain)
            self.applet.personalize(self.key, der, pin)
        yubikey = kind == "piv" and piv_options.get("yubikey", True)
        self.attach(Chip(self.applet, atr=YUBIKEY_ATR if yubikey else PLAIN_ATR, t0=t0), t0)

    def attach(self, chip, t0):
        self.chip, self.atr, self.t0 = chip, chip.atr, t0
        self.commands = []
        self.tamper = lambda apdu, response: response

    def reset(self):
        self.chip.reset()

    def transmit(self, apdu):
        self.commands.append(apdu)
        start = time.perf_counter()
        response = self.chip.transmit(apdu)
        self.seconds += time.perf_counter() - start
        return self.tamper(apdu, response)

    def become(self, other):
        """Be swapped for another card without the reader noticing."""
        other.reset()
        self.chip = other.chip

    @property
    def pins_sent(self):
        return sum(apdu[1] in (0x20, 0x32) and len(apdu) > 5 for apdu in self.commands)

    @property
    def tries_left(self):
        return self.applet.pin.tries_left


def openpgp_card(owner="alice", key_type=Key.P_256, pin=PIN, beside=(), **options):
    """`beside` are more applets on the same chip."""
    card = Card(owner=owner)
    card.kind, card.key = "openpgp", key_type and key_for(key_type, owner)
    card.applet = OpenPgpApplet(
        card.key, pin if isinstance(pin, bytes) else pin.encode(), **options
    )
    card.attach(Chip(*beside, card.applet), t0=False)
    return card


def shipping(model, owner="alice", certificate=True, openpgp=False, serial=7, **contents):
    """One of virtual/tokens.py. `applet` is PIV if that has a certificate, and else OpenPGP."""
    card = Card(owner=owner)
    gpg_key = key_for(Key.RSA_2048, owner) if openpgp else None
    der = to_der(card.certificate) if certificate else None
    if openpgp:
        contents["signature_key"] = key_for(Key.RSA_2048, "signatures")
    token = MODELS[model](Contents(card.key, der, gpg_key, PIN, serial, **contents))
    if token.piv and not certificate:
        token.piv._shows_key = False
    card.attach(token, t0=False)
    card.applet = token.piv if certificate and token.piv else token.openpgp
    return card


def pkcs15_key(*extensions, kind=Key.RSA_2048, name="alice", **options):
    key = key_for(kind, name)
    return Entry(key, to_der(CA.issue(name, key, *extensions)), **options)


def pkcs15_card(model, *entries):
    card = Card()
    card.kind, card.applet = "pkcs11", model(*entries or [pkcs15_key()], pin=PIN)
    card.attach(card.applet, t0=False)
    return card


def is_signing(apdu):
    return apdu[1] in (0x87, 0x88, 0x38)


@contextmanager
def refused(failure, match=None):
    with pytest.raises(Refusal, match=match) as caught:
        yield caught
    assert caught.value.failure == failure, str(caught.value)
