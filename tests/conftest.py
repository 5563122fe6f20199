"""Every test process lives in private namespaces, with its own /run, network and accounts."""

import os
import socket
from pathlib import Path

import pytest

import handlerd.bus  # noqa: F401 - it lets dbus-next be imported on the newest Python
from handlerd.demo import namespace

pytest.register_assert_rewrite("tests.support")

from tests.support import ACCOUNTS  # noqa: E402

# These change accounts, services and PAM, so they exist only inside their container or machine.
_OWN_HOSTS = {"handlerd-test-box": "system", "handlerd-test-vm": "bluetooth"}
SUITE = _OWN_HOSTS.get(socket.gethostname(), "e2e")
collect_ignore = sorted({"e2e", "desktops", *_OWN_HOSTS.values()} - {SUITE})


def pytest_addoption(parser):
    parser.addoption("--reader", help="run tests/conformance on the card in this reader")
    parser.addoption(
        "--destroy-with",
        metavar="FILE",
        type=Path,
        help="the certenroller.conf with that card's keys; its Enroller applet is destroyed",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "needs_root: needs real root, for other user ids")
    config.addinivalue_line("markers", "agent: the desk runs a lock agent too")
    if config.getoption("reader"):
        if not config.getoption("destroy_with"):
            raise pytest.UsageError("--reader needs --destroy-with=FILE")
    elif SUITE == "e2e":
        namespace.enter(ACCOUNTS)


def pytest_collection_modifyitems(config, items):
    if config.getoption("reader"):  # no other test may run outside the private namespaces
        items[:] = [item for item in items if item.path.parent.name == "conformance"]


def pytest_runtest_setup(item):
    one_uid_only = Path("/proc/self/uid_map").read_text().split()[2] == "1"
    if item.get_closest_marker("needs_root") and one_uid_only and not os.environ.get("CI"):
        pytest.skip("needs real root")
