"""Which account a command is about."""

import os

import pytest

from handlerd import accounts
from tests.support import ACCOUNTS


@pytest.mark.parametrize(
    ("uid", "named", "expected"),
    [(0, None, "alice"), (0, "bob", "bob"), (ACCOUNTS["bob"], None, "bob")],
    ids=["sudo", "sudo with a name", "sudo -u bob"],
)
def test_alice_runs_a_command_through_sudo(monkeypatch, uid, named, expected):
    monkeypatch.setenv("SUDO_USER", "alice")
    for name in ("getuid", "geteuid"):
        monkeypatch.setattr(os, name, lambda: uid)
    assert accounts.meant(named).pw_name == expected
