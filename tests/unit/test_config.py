import os
import re
from pathlib import Path

import pytest

from handlerd import config
from handlerd.errors import Failure
from tests.support.cards import refused

ROOT = Path(__file__).parents[2]
RULE = "[[trust.mappings]]\nissuer = 'CN=CA'\nfield = 'upn'\n"
TEXT = '# für alle\nstate_dir = "/srv/ü"\n\n[trust]\nca_files = ["ca.pem"]\n'


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setenv("HANDLERD_CONFIG", str(tmp_path / "handlerd.toml"))
    return tmp_path / "handlerd.toml"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_file_as_people_save_it(path, encoding, newline):
    path.write_text(TEXT, encoding, newline=newline)
    expected = config.Config(state_dir=Path("/srv/ü"), ca_files=(path.parent / "ca.pem",))
    assert config.load() == expected


def test_conf_d_replaces_single_keys_in_the_order_of_its_names(path):
    path.write_text(TEXT)
    (extra := path.parent / "conf.d").mkdir()
    (extra / "20.toml").write_text('state_dir = "b"')
    (extra / "10.toml").write_text('state_dir = "a"\n[cards.enroller]')
    (extra / "30.toml~").write_text("an editor's backup")
    settings = config.load()
    assert (settings.state_dir, settings.enroller) == (extra / "b", True)
    assert settings.ca_files == (path.parent / "ca.pem",)


def test_mechanisms_of_several_files_are_merged_by_name(path):
    path.write_text("[mechanisms.a]\nreader = 'A'\n[mechanisms.b]\nreader = 'B'\n")
    (extra := path.parent / "conf.d").mkdir()
    (extra / "1.toml").write_text("[mechanisms.b]\naccount = 'x'\n[mechanisms.c]\nreader = 'C'")
    (extra / "2.toml").write_text("[[levels]]\nrequire = ['card', 'a', 'b', 'c']\n")
    found = {one.name: one.reader or one.account for one in config.load().mechanisms}
    assert found == {"a": "A", "b": "x", "c": "C"}


def test_dots_and_long_words_in_texts_and_comments_are_fine(path):
    name = "x" * 200 + ".y" * 20
    path.write_text(f"# {name}\nstate_dir = '/{name}' # it's {name}\n")
    assert config.load().state_dir == Path("/", name)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("statedir = 'x'", "unknown key statedir; did you mean state_dir above the first table?"),
        ("[trust]\nstate_dir = 'x'", "unknown key trust.state_dir; did you mean state_dir above"),
        ("[cards.smart]", "unknown key cards.smart"),
        ("trust = 1", "trust: expected a table"),
        ("state_dir = 1", "state_dir: expected a path in quotes, not 1"),
        ("[trust]\nca_files = 'ca.pem'", "trust.ca_files: expected a list"),
        ("[cards.enroller]\naid = 'B0'", "cards.enroller.aid: expected 5 to 16 bytes"),
        (
            "[cards.enroller]\nsecure_channel = 'scp11'",
            "cards.enroller.secure_channel: expected",
        ),
        ("[cards.piv]\nprobe_interval = nan", "cards.piv.probe_interval: expected 0 (off), or"),
        ("[cards.piv]\nprobe_interval = true", "cards.piv.probe_interval: expected a number"),
        ("[lock]\naction = 'sleep'", 'lock.action: expected "lock" or "logout" or'),
        ("[lock]\ncommand = 'i3lock -n'", "lock.command: expected a program and its arguments"),
        (
            "[lock]\nescalation = 'command'",
            'lock.escalation: "command" needs lock.escalation_command',
        ),
        ("[trust]\npolicies = ['any']", "trust.policies: expected a list such as"),
        ("[trust]\ncrl_urls = ['ldap://x/y']", "trust.crl_urls: expected a list such as"),
        ("[trust.mappings]", "trust.mappings: expected [[trust.mappings]] tables"),
        (RULE, "trust.mappings: expected the keys issuer, field, match"),
        (f"{RULE}match = '*@example.com'", "trust.mappings: expected {user} once in both"),
        (f"{RULE}match = '{{user}}'\naccount = 'root'", "trust.mappings: expected {user} once"),
        (RULE.replace("upn", "CN") + "match = '{user}'", "trust.mappings: expected field to be"),
        ("[[levels]]\nrequires = ['card']", "levels: expected each to have just the key require"),
        ("[[levels]]\nrequire = 'card'", "levels: expected a list such as"),
        ("[[levels]]\nrequire = ['token']", "levels: there is no [mechanisms.token]"),
        ("[[levels]]\nrequire = ['card']\n" * 2, "levels: card is required twice"),
        ("[mechanisms.x]\nreader = 'a'\naccount = 'b'", "mechanisms: expected x to have reader"),
        ("[mechanisms.x]\nprofile = 'PIV'", "mechanisms: expected the profile of x to be"),
        ("[lock]\nbelow_level = 2", "lock.below_level: the highest is 1"),
        ("\nstate_dir = /x", "not valid TOML: Invalid value (at line 2"),
        ("\n# für", "line 2 is not UTF-8"),
        ("[lock]\nbelow_level = 0x" + "f" * 200_000, "line 2: a number or a name is far too"),
        ("[lock]\nconfirm_timeout = " + "9" * 400, "line 2: a number or a name is far too long"),
        ("a." * 100_000 + "b = 1", "line 1: a key has far too many dots"),
        ("[" + "'a'." * 50_000 + "b]", "line 1: a key has far too many dots"),
        ("#" * 300_000, "larger than the limit of 256 KiB"),
    ],
    ids=lambda value: value[:30],
)
def test_mistake_is_reported_with_file_and_key(path, text, problem):
    path.write_text(text, "latin-1")
    with refused(Failure.BAD_SETUP, re.escape(f"{path}: {problem}")):
        config.load()


def test_named_file_must_exist_and_be_a_file(path):
    with refused(Failure.BAD_SETUP, "No such file"):
        config.load()
    os.mkfifo(path)
    with refused(Failure.BAD_SETUP, "not a regular file"):
        config.load()


def test_default_file_may_be_absent(path, monkeypatch):
    monkeypatch.delenv("HANDLERD_CONFIG")
    monkeypatch.setattr(config, "DEFAULT_PATH", path)
    assert config.load() == config.Config()


def test_default_file_that_cannot_be_reached_is_not_taken_for_absent(path, monkeypatch):
    monkeypatch.delenv("HANDLERD_CONFIG")
    path.symlink_to(path)
    monkeypatch.setattr(config, "DEFAULT_PATH", path)
    with refused(Failure.BAD_SETUP, "symbolic links"):
        config.load()


def test_every_key_is_in_the_reference():
    reference = (ROOT / "docs/configuration.md").read_text()
    assert set(re.findall(r"^\| `([a-z0-9_.]+)` \|", reference, re.MULTILINE)) == set(config.KEYS)


def test_installed_file_shows_every_key_with_its_default(path):
    text = (ROOT / "etc/handlerd.toml").read_text()
    path.write_text(text)
    assert config.load() == config.Config()
    path.write_text(uncommented := re.sub(r"^#(?=\S)", "", text, flags=re.MULTILINE))
    assert config.load() == config.Config(enroller=True)
    assert uncommented.count(" = ") == len(config.KEYS)
