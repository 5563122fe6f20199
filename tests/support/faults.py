"""One wrong answer from a card."""

import itertools

# What the card answers in place of the real answer. An empty one is a transmit error.
FAULTS = {
    "transmit error": lambda _: b"",
    "cut short": lambda real: real[: len(real) // 2][:-2] + b"\x90\x00",
    **{
        status: lambda _, status=status: bytes.fromhex(status)
        for status in ("6985", "6999", "6F00", "6982", "6A82", "6D00", "9000")
    },
}


def fail_once(card, number, fault):
    """At the command with this number, counted from 0."""
    numbers = itertools.count()
    card.tamper = lambda _, real: FAULTS[fault](real) if next(numbers) == number else real
