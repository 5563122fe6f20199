"""Readers whose names are not ASCII, or not text at all, behind a real pcscd."""

import json
import shutil

import pytest

from handlerd.demo.stack import find_vpcd, wait_for
from tests.support.cards import PIN, Card
from tests.support.desk import lost

PORT = 35963
NAMES = {
    "UTF-8": ("Lecteur à puce 読".encode(), "Lecteur à puce 読"),
    "Latin-1": (b"Lecteur \xe0 puce", r"Lecteur \xe0 puce"),
    "cut at the length limit": (("é" * 70).encode(), "é" * 60 + r"\xc3"),
    "control characters": ("é\x1b[2J\x9b\u202e".encode(), r"é\x1b[2J\xc2\x9b\xe2\x80\xae"),
    "not characters": (b"\xef\xbf\xbf \xed\xa0\x80", r"\xef\xbf\xbf \xed\xa0\x80"),
    "like an escape": (rb"Key \xe0", r"Key \x5cxe0"),
}
ALIKE = {b"Key \xe0": r"Key \xe0", b"Key \xe1": r"Key \xe1", rb"Key \xe0": r"Key \x5cxe0"}


def start(desk, names):
    """A reader with two slots for each name, which maps its bytes to the spelling expected."""
    entries = b""
    for number, raw in enumerate(names):
        # A loaded vpcd serves only one reader.
        driver = shutil.copy(find_vpcd(), desk.directory / f"vpcd{number}.so")
        place = f"DEVICENAME /dev/null:{PORT + 2 * number}\nLIBPATH {driver}\n"
        entries += b'FRIENDLYNAME "%b"\n%b' % (raw, place.encode())
    (desk.directory / "readers").mkdir()
    (desk.directory / "readers/names").write_bytes(entries)
    desk.readers = [f"{name} 00 0{slot}" for name in names.values() for slot in (0, 1)]
    desk.start_pcscd = lambda: desk.start_pcscd_with("")
    desk.start_all()
    return desk


def expect_watched(desk, readers):
    wait_for(lambda: desk.peer.get("Watching"), "the daemon to reach pcscd")
    assert sorted(desk.peer.get("Readers")) == sorted(readers)


@pytest.mark.agent
@pytest.mark.parametrize(("raw", "name"), NAMES.values(), ids=NAMES)
def test_card_logs_in_and_locks_in_such_a_reader_and_beside_it(bare_desk, raw, name):
    desk = start(bare_desk, {raw: name, b"Plain": "Plain"})
    expect_watched(desk, desk.readers)
    card = desk.enrolled()
    for slot in (0, 2):
        desk.log_in(card, slot)
        desk.pull(slot)
        desk.peer.expect(lost("removed", reader=desk.readers[slot]))
        desk.expect_locks(("alice", "removed"))


def test_commands_show_every_name_as_printable_text(bare_desk):
    desk = start(bare_desk, dict(NAMES.values()))
    expect_watched(desk, desk.readers)
    desk.present(desk.enrolled(), 2)
    found = {reader["name"]: reader for reader in json.loads(desk.run("readers", "--json").stdout)}
    assert {name: r["problem"] for name, r in found.items()} == dict.fromkeys(desk.readers, "")
    assert found[desk.readers[2]]["card"]["profile"] == "piv"
    for command in (["readers"], ["status"], ["doctor", "alice"]):
        shown = desk.run(*command).stdout
        assert all(name in shown for name in desk.readers)
        assert shown.replace("\n", "").isprintable()


@pytest.mark.agent
def test_readers_that_differ_only_in_such_bytes_are_told_apart(bare_desk):
    desk = start(bare_desk, ALIKE)
    expect_watched(desk, desk.readers)
    desk.log_in(desk.enrolled(), 0)
    desk.log_in(desk.enrolled(user="bob"), 2, "bob")
    desk.present(Card(owner="mallory"), 4, user="")
    desk.pull(2)
    desk.peer.expect(lost("removed", "bob", desk.readers[2]))
    desk.expect_locks(("bob", "removed"))
    assert desk.peer.is_authenticated() is True


@pytest.mark.parametrize("wanted", [r"Key \xe1 00 00", r"\xE1", b"Key \xe1"])
def test_enroll_takes_the_reader_by_its_escapes_or_its_bytes(bare_desk, wanted):
    desk = start(bare_desk, ALIKE)
    expect_watched(desk, desk.readers)
    desk.insert(other := Card(), 0)
    desk.insert(card := Card(), 2)
    assert r"'Key \xe1 00 00'" in desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).stderr
    done = desk.run("enroll", "alice", "--pin-stdin", "--trace", "--reader", wanted, stdin=PIN)
    assert (done.returncode, card.pins_sent, other.pins_sent) == (0, 1, 0)
    calls = {line["event"]: line for line in map(json.loads, done.stderr.splitlines())}
    assert calls.keys() >= {"SCardListReaders", "SCardGetStatusChange", "SCardStatus"}
    assert calls["SCardConnect"]["reader"] == desk.readers[2]


def test_allow_and_ignore_match_such_names(bare_desk):
    bare_desk.configure("[readers]\nallow = ['key', 'À PUCE']\nignore = ['Key \\xe0 00 01']\n")
    desk = start(bare_desk, dict([NAMES["UTF-8"], NAMES["Latin-1"]]) | ALIKE)
    shut_out = (r"Lecteur \xe0", r"Key \xe0 00 01")
    expect_watched(desk, [name for name in desk.readers if not name.startswith(shut_out)])
