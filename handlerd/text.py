"""Keeps text from cards, readers and users from acting on a terminal or a log."""


def printable(text: str) -> str:
    """Write control, format and other unprintable characters as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


MAX_PROMPT = 29  # GNOME cuts a longer one off; the PAM module adds a space
LAST_TRY = "One try is left: a wrong PIN blocks the card."


def pin_prompt(tries: int | None, which: str = "PIN", or_password: bool = False) -> str:
    if or_password:
        left = {1: " (last try)", 2: " (2 tries)"}.get(tries or 0, "")
        choices = [f"{which} or password:", f"{which}:", "PIN or password:"]
        if left:  # Cinnamon shows its own text in place of a prompt that contains "password:"
            choices = [f"Password or {which}{left}:", f"Password or PIN{left}:"]
    else:
        left = "" if tries is None else f" ({count_tries(tries)})"
        choices = [f"{which}{left}:", f"{which}:", "PIN:"]
    return next(text for text in choices if len(text) <= MAX_PROMPT)


def tries_notice(tries: int | None) -> str:
    """Empty while there is nothing to worry about."""
    last = f"{LAST_TRY} To use it, type the PIN, a space and yes."
    return {1: last, 2: "2 tries are left for the PIN."}.get(tries or 0, "")


def pad_prompt(tries: int | None, what: str = "the PIN") -> str:
    left = "" if tries is None else f" ({count_tries(tries)})"
    return f"Type {what} on the reader's keypad{left}."


def count_tries(tries: int) -> str:
    return "1 try left" if tries == 1 else f"{tries} tries left"
