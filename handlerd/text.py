"""Keeps text from cards, readers and users from acting on a terminal or a log."""


def printable(text: str) -> str:
    """Write control, format and other unprintable characters as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def pin_prompt(tries: int | None, which: str = "PIN") -> str:
    return f"{which}:" if tries is None else f"{which} ({count_tries(tries)}):"


def pad_prompt(tries: int | None, what: str = "the PIN") -> str:
    left = "" if tries is None else f" ({count_tries(tries)})"
    return f"Type {what} on the reader's keypad{left}."


def count_tries(tries: int) -> str:
    return "1 try left" if tries == 1 else f"{tries} tries left"
