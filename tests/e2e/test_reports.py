"""The PAM module tells the daemon of each local login that completes, and of nothing else."""

import subprocess

import pytest

from tests.support import ACCOUNTS
from tests.support.cards import PIN, WRONG_PIN
from tests.support.pam import Pam, password_module, profile
from tests.support.peer import NAME, PATH

PASSWORD = "correct horse"
WHOLE = ("authenticate", "setcred")


@pytest.fixture
def log_in(desk):
    def log_in(text, name="handlerd", steps=WHOLE, kind="sanitized", **options):
        stack = f"{profile(name)}auth requisite {password_module(desk, PASSWORD)}\n"
        stack += "auth required pam_permit.so\n"
        return Pam(kind)(stack=stack, steps=steps, **options).answer("", text).code

    return log_in


def last_login(desk, user="alice"):
    return desk.peer.get("LastLogins").get(user)


@pytest.mark.parametrize("name", ["handlerd", "handlerd-unlock-only", "handlerd-card-only"])
def test_password_is_reported_under_every_profile(desk, log_in, name):
    desk.enrolled()
    assert log_in(PASSWORD, name) == "SUCCESS"
    completed, proved, reported = last_login(desk)
    assert (completed, reported) == (proved, True)


def test_login_by_card_counts_from_its_pin(desk, log_in):
    desk.present(desk.enrolled())
    assert log_in(PIN) == "SUCCESS"
    completed, proved, reported = last_login(desk)
    assert (completed > proved, reported) == (True, True)
    assert desk.peer.get("Logins") == {"alice": [proved, True]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("wrong horse", {}),
        (WRONG_PIN, {}),
        (PASSWORD, {"steps": ["authenticate"]}),
        (PASSWORD, {"service": "sudo"}),
        (PASSWORD, {"items": ["-I", "rhost=localhost.example"]}),
        (PASSWORD, {"kind": "released"}),
    ],
)
def test_these_are_no_evidence(desk, log_in, text, options):
    desk.present(desk.enrolled())
    assert (log_in(text, **options) == "SUCCESS") == (text == PASSWORD)
    assert last_login(desk) is None


def test_setcred_without_a_conversation_reports_nothing(desk):
    desk.enrolled()
    assert Pam()(steps=["setcred"]).process.wait(30) == 0
    assert last_login(desk) is None


def test_account_that_can_have_no_card_is_published_only_if_any_card_locks(desk, log_in):
    assert log_in(PASSWORD) == "SUCCESS"
    assert (desk.peer.get("Logins"), last_login(desk)) == ({}, None)
    desk.configure('[lock]\ncards = "any"')
    assert (desk.peer.call("Reload"), log_in(PASSWORD)) == (None, "SUCCESS")
    assert (desk.peer.get("Logins"), last_login(desk)[2]) == ({}, True)


def test_logins_are_still_reported_after_the_last_card_is_unenrolled(desk, log_in):
    desk.enrolled()
    assert (log_in(PASSWORD), desk.run("unenroll", "alice").returncode) == ("SUCCESS", 0)
    before = last_login(desk)
    assert (log_in(PASSWORD), last_login(desk) > before) == ("SUCCESS", True)


@pytest.mark.needs_root
def test_only_the_account_itself_or_root_can_report(desk):
    desk.enrolled()
    argv = ["busctl", "call", NAME, PATH, NAME, "LoginCompleted", "ssb", "alice", "kde", "false"]
    refused = subprocess.run(argv, user=ACCOUNTS["bob"], capture_output=True, text=True)
    assert ("Only root" in refused.stderr, last_login(desk)) == (True, None)
    subprocess.run(argv, user=ACCOUNTS["alice"], check=True)
    assert last_login(desk)
