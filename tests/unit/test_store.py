import base64
import json
import os

import pytest

from handlerd.errors import Failure
from handlerd.trust.accounts.store import Store
from handlerd.trust.certificates import to_der
from tests.support.cards import Card, refused

CARD, OTHER = Card(), Card(owner="bob")
ENTRY = {
    "format": 1,
    "user": "alice",
    "profile": "piv",
    "pinned": False,
    "enrolled": "2026-01-02T03:04:05+00:00",
    "certificate": base64.b64encode(to_der(CARD.certificate)).decode(),
}


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


@pytest.fixture
def path(store, tmp_path):
    store.add("alice", "piv", CARD.certificate, pinned=False)
    return tmp_path / f"enrollments/alice/{CARD.fingerprint}.json"


def test_format_1_is_what_is_written_and_read(store, path):
    assert json.loads(path.read_text()) | {"enrolled": ENTRY["enrolled"]} == ENTRY
    path.write_text(json.dumps(ENTRY))
    enrollment = store.get("alice", CARD.fingerprint)
    assert (enrollment.certificate, enrollment.enrolled.day) == (CARD.certificate, 2)


@pytest.mark.parametrize("user", ["..", "a/../b", "AD\\jörg@example.org", "100%25"])
def test_any_account_name_stays_inside_the_store(store, tmp_path, user):
    store.add(user, "piv", CARD.certificate, pinned=False)
    (written,) = tmp_path.rglob("*.json")
    assert written.parent.parent == tmp_path / "enrollments"
    assert store.owner(CARD.fingerprint) == user


@pytest.mark.parametrize(
    "content",
    [
        "",
        "[" * 50_000,
        "[]",
        json.dumps(ENTRY | {"user": "bob"}),
        json.dumps(ENTRY | {"format": "1"}),
        json.dumps(ENTRY | {"enrolled": 5}),
        json.dumps(ENTRY | {"certificate": "AAAA"}),
        json.dumps(ENTRY | {"certificate": base64.b64encode(to_der(OTHER.certificate)).decode()}),
        json.dumps(ENTRY | {"format": 2}),
    ],
    ids=range(9),
)
def test_unreadable_entry_is_named_kept_and_stops_no_other(store, path, content):
    path.write_text(content)
    spare = store.add("alice", "piv", OTHER.certificate, pinned=False)
    whole, (problem,) = store.entries("alice")
    assert whole == [spare]
    assert str(path) in str(problem)
    with refused(Failure.BAD_SETUP, "newer handlerd" if '"format": 2' in content else "damaged"):
        store.add("alice", "piv", CARD.certificate, pinned=False)
    assert path.read_text() == content


def test_enrolled_key_is_found_under_any_certificate(store, path):
    store.add("bob", "piv", OTHER.certificate, pinned=False)
    path.with_name("damaged.json").write_text("{")
    assert store.owners_of_key(Card().certificate) == ["alice"]
    assert store.owners_of_key(Card(owner="mallory").certificate) == []


def test_unreadable_directory_hides_no_other_but_rules_out_nobody(store, path):
    (loop := path.parent.with_name("aaron")).symlink_to(loop.name)
    (path.parents[2] / "cards" / CARD.fingerprint).unlink()
    assert store.owner(CARD.fingerprint) == "alice"
    with refused(Failure.BAD_SETUP, "aaron"):
        store.owner(OTHER.fingerprint)


def test_failed_write_leaves_the_old_entry_whole(store, path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with refused(Failure.BAD_SETUP, "No space left"):
        store.add("alice", "piv", CARD.certificate, pinned=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("umask", [0, 0o077])
def test_modes_do_not_depend_on_the_umask(tmp_path, umask):
    before = os.umask(umask)
    try:
        Store(tmp_path / "state").add("alice", "piv", CARD.certificate, pinned=False)
    finally:
        os.umask(before)
    modes = [path.stat().st_mode & 0o777 for path in sorted(tmp_path.rglob("*"))]
    assert modes == [0o750, *[0o755] * 4, 0o644]
