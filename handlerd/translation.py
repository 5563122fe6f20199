"""Translates what a person reads, by the gettext catalogues in locale/.

The code writes English, which is what the logs, the JSON and the errors have. That text is
translated only where it is shown, a sentence at a time. A message id is an English sentence, in
which `{name}` stands for any text.
"""

import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from handlerd.text import MAX_PROMPT

CATALOGUES = Path(__file__).parent / "locale"
SENTENCE_BREAK = re.compile(r"(?<=[.?]) (?=[A-Z`]|pcscd |handlerd )")
_PLACE = re.compile(r"\\\{(\w+)\\\}")  # after re.escape
_TOKEN_NAME = re.compile(r"^(Password or )?(?!Password or PIN).+ (?=PIN)")


def language_of(environment: Mapping[str, str]) -> str:
    """By gettext's rules."""
    locale = next(filter(None, map(environment.get, ("LC_ALL", "LC_MESSAGES", "LANG"))), "")
    return "" if locale in ("C", "POSIX") else environment.get("LANGUAGE") or locale


def into(languages: str) -> Callable[[str], str]:
    """The first of these that we have. They are written as in LANGUAGE, such as de_AT:fr."""
    for code in re.findall(r"(?:^|:)([a-z]{2,3})(?![a-z])", languages[:200]):
        if code == "en":
            break
        if (CATALOGUES / f"{code}.po").exists():
            return _catalogue(code).translate
    return str


def fitting(prompt: str, translate: Callable[[str], str]) -> str:
    """The prompt loses the token's name if the translation has no room for it."""
    if sudo := re.fullmatch(r"\[sudo\] (.+) for (.+):", prompt):
        return translate(f"[sudo] {translate(sudo[1] + ':').rstrip(' :')} for {sudo[2]}:")
    text = translate(prompt)
    return text if len(text) <= MAX_PROMPT else translate(_TOKEN_NAME.sub(r"\1", prompt))


class _Catalogue:
    def __init__(self, messages: dict[str, str]) -> None:
        self._messages = messages
        # The most specific first.
        templates = sorted((m for m in messages if "{" in m), key=lambda m: -len(_fixed_part(m)))
        self._patterns = {m: _PLACE.sub(r"(?P<\1>.+)", re.escape(m)) for m in templates}

    def translate(self, text: str) -> str:
        return self._messages.get(text) or " ".join(map(self._one, SENTENCE_BREAK.split(text)))

    def _one(self, sentence: str) -> str:
        if sentence in self._messages:
            return self._messages[sentence]
        for template, pattern in self._patterns.items():
            if found := re.fullmatch(pattern, sentence):
                return self._messages[template].format(**found.groupdict())
        return sentence


def _fixed_part(template: str) -> str:
    return re.sub(r"\{\w+\}", "", template)


@functools.cache
def _catalogue(code: str) -> _Catalogue:
    import polib

    entries = polib.pofile(str(CATALOGUES / f"{code}.po")).translated_entries()
    return _Catalogue({entry.msgid: entry.msgstr for entry in entries})
