"""Show each reader with its features, and its card with the decoded ATR and the profile. This asks
pcscd, not the daemon, and sends no PIN."""

import argparse
import json
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from handlerd import config
from handlerd.cards import atr, survey
from handlerd.cli import terminal
from handlerd.errors import Refusal
from handlerd.pcsc import pinpad, selection
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context
from handlerd.pcsc.features import Features
from handlerd.pcsc.part10 import Property
from handlerd.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_json_option(parser)
    terminal.add_trace_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    settings = config.load()
    with Context() as context:
        names, cards, atrs = context.readers(), context.cards(), context.atrs
    found = [_reader(name, cards.get(name), atrs.get(name, b""), settings) for name in names]
    if arguments.json:
        print(json.dumps(found))
        return
    if not found:
        print("No reader is connected.")
    for reader in found:
        print(printable(reader["name"]) + " (ignored)" * reader["ignored"])
        for label, text in _lines(reader).items():
            if text:
                print(printable(f"  {label:<11} {text}"))


def _reader(name: str, counter: int | None, raw: bytes, settings: config.Config) -> dict[str, Any]:
    features, problem, card = Features(lambda *_: b""), "", None
    try:
        with Connection(name) as connection:
            features = connection.features
    except Refusal as refusal:
        problem = str(refusal)
    ignored = not selection.admits(settings, name, features.usb_id)
    if counter is not None:
        card = {"atr": raw.hex().upper(), "decoded": _decoded(raw), "profile": ""}
        if not ignored:
            with suppress(Refusal), Connection(name, counter) as link, link.transaction():
                card["profile"] = _profile(link, settings)
    known = features.properties
    pad = {
        "min_pin_size": known.get(Property.MIN_PIN_SIZE),
        "max_pin_size": known.get(Property.MAX_PIN_SIZE),
        "display": bool(known[Property.LCD_LAYOUT]),
    }
    return {
        "name": name,
        "ignored": ignored,
        "usb_id": features.usb_id,
        "features": features.names,
        "pinpad": pad if pinpad.has_pinpad(features) else None,
        "max_apdu_data": features.max_apdu_data,
        "card": card,
        "problem": problem,
    }


def _profile(link: Connection, settings: config.Config) -> str:
    found = survey.start(link, settings, spare_others=True)
    if not found.keys:
        survey.finish(found, link, settings, spare_others=True)
    kinds = [key.card.profile for key in found.found]
    return next(iter(kinds), found.applet.profile if found.applet else "")


def _decoded(raw: bytes) -> dict[str, Any] | None:
    try:
        parsed = atr.parse(raw)
    except Refusal:
        return None
    more = {"historical": parsed.historical.hex().upper(), "extended_apdus": parsed.extended_apdus}
    return asdict(parsed) | more


def _lines(reader: dict[str, Any]) -> dict[str, str]:
    pad, card, size = reader["pinpad"], reader["card"], reader["max_apdu_data"]
    lines = {
        "problem": reader["problem"],
        "USB id": reader["usb_id"],
        "features": ", ".join(reader["features"]) or "none",
        "pinpad": "no",
        "APDUs": f"extended, up to {size} bytes" if size else "short",
        "card": (card["profile"] or "unknown") if card else "none",
    }
    if pad:
        digits = f"{pad['min_pin_size'] or '?'} to {pad['max_pin_size'] or '?'} digits"
        lines["pinpad"] = f"{digits}, {'with' if pad['display'] else 'no'} display"
    if card:
        lines["ATR"] = card["atr"] + " (malformed)" * (not card["decoded"])
    if parts := card and card["decoded"]:
        notes = [
            *(f"T={number}" for number in parts["protocols"]),
            f"{parts['convention']} convention",
        ]
        notes += ["extended APDUs"] * parts["extended_apdus"]
        notes += ["wrong checksum"] * (not parts["checksum_ok"])
        text = "".join(chr(b) if 32 <= b < 127 else "." for b in bytes.fromhex(parts["historical"]))
        lines["protocols"] = ", ".join(notes)
        lines["interface"] = " ".join(f"{k}={v:02X}" for k, v in parts["interface"].items())
        lines["historical"] = text and f"{parts['historical']}  {text}"
    return lines
