"""What a person reads is in their language, and fits."""

import ast
import re

import polib
import pytest

from handlerd import translation
from handlerd.cards.card import blocked, wrong_pin
from handlerd.text import MAX_PROMPT, pad_prompt, pin_prompt, tries_notice

LANGUAGES = ("de", "fr", "es")
SOURCE = translation.CATALOGUES.parent
SPEAKING = ("errors.py", "machine/login/*.py", "machine/core.py", "machine/lock/explanation.py")
SPEAKING += ("bus/summary.py", "session/*.py", "daemon/insertion.py", "daemon/reading.py")
TRIES = (None, 1, 2, 3, 10)


def sentences(path):
    """Those that the code has whole."""
    nodes = [*ast.walk(ast.parse(path.read_text()))]
    parts = {id(n.value) for n in nodes if isinstance(n, ast.Expr)}  # docstrings
    parts |= {id(part) for n in nodes if isinstance(n, ast.JoinedStr) for part in n.values}
    texts = [n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in parts]
    return [t for t in texts if isinstance(t, str) and re.fullmatch(r"[A-Z][a-z]* [a-z].*", t)]


@pytest.mark.parametrize("language", LANGUAGES)
def test_every_sentence_is_translated(language):
    texts = [text for name in SPEAKING for path in SOURCE.glob(name) for text in sentences(path)]
    texts += [str(blocked()), *(str(wrong_pin(n)) for n in TRIES), *map(pad_prompt, TRIES)]
    texts += [tries_notice(1), tries_notice(2)]
    translate = translation.into(language)
    parts = [(p, translate(text)) for text in texts for p in translation.SENTENCE_BREAK.split(text)]
    assert len(parts) > 60
    assert [part for part, translated in parts if part in translated] == []


@pytest.mark.parametrize("language", LANGUAGES)
def test_catalogue_has_every_message_with_its_places(language):
    def places(text):
        return sorted(re.findall(r"\{\w+\}|%s", text))

    catalogue, german = (polib.pofile(translation.CATALOGUES / f"{c}.po") for c in (language, "de"))
    assert [e.msgid for e in catalogue] == [e.msgid for e in german]
    assert [e.msgid for e in catalogue if places(e.msgid) != places(e.msgstr)] == []
    assert "machine translation" in catalogue.header


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("which", ["PIN", "A PIN", "Blue key PIN", "YubiKey 12345678 PIN"])
def test_prompts_fit_gnomes_field(language, which):
    for prompt in (pin_prompt(n, which, either) for n in TRIES for either in (True, False)):
        text = translation.fitting(prompt, translation.into(language))
        assert len(text) <= MAX_PROMPT, text
        assert not re.search(r"assword|tries|try|left", text), text


@pytest.mark.parametrize(
    ("environment", "text"),
    [
        ({"LANG": "de_AT.UTF-8"}, "Falsche PIN."),
        ({"LANG": "de_DE.UTF-8", "LANGUAGE": "ca:es:fr"}, "PIN incorrecto."),
        ({"LANG": "de_DE.UTF-8", "LANGUAGE": "en_GB:de"}, "Wrong PIN."),
        ({"LANG": "de_DE.UTF-8", "LANGUAGE": "de", "LC_ALL": "C"}, "Wrong PIN."),
        ({"LANG": "../locale/de"}, "Wrong PIN."),
    ],
)
def test_language_is_chosen_as_gettext_does(environment, text):
    assert translation.into(translation.language_of(environment))("Wrong PIN.") == text


def test_name_stays_text():
    assert translation.into("de")("The PIN goes to {0} %s.") == "Die PIN geht an {0} %s."
