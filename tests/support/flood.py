"""Eight local clients that call the service on the private bus as fast as they can, for a while."""

import subprocess
from contextlib import ExitStack, contextmanager

from dbus_next import Message, MessageFlag

from handlerd.demo.stack import wait_for
from tests.support.peer import BUS, NAME, PATH


def call(member, *strings, interface=NAME, flags=MessageFlag.NONE):
    signature, body = "s" * len(strings), list(strings)
    message = Message(NAME, PATH, interface, member, flags=flags, signature=signature, body=body)
    message.serial = 1
    return bytes(message._marshall())


# The message, and how many of them a client has under way.
KINDS = {
    "queries": (call("Introspect", interface="org.freedesktop.DBus.Introspectable"), "--queue=128"),
    "logins": (call("Authenticate", "bob", "000000"), "--queue=128"),
    "look-ups": (call("Deauthenticate", "nobody-at-all"), "--queue=128"),
    "large": (call("IsAuthenticated", "x" * 100_000), "--queue=16"),
    "one-way": (call("GetLevel", "bob", flags=MessageFlag.NO_REPLY_EXPECTED), "--no-reply"),
}


@contextmanager
def flood(desk, kind, calls=20_000):
    """A client stops by itself after this many calls, if it is not stopped before."""
    message, pace = KINDS[kind]
    argv = ["dbus-test-tool", "spam", "--system", "--ignore-errors", "--message-stdin", pace]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    before = set(desk.peer.call("ListNames", **BUS))
    with ExitStack() as stack:
        clients = [subprocess.Popen([*argv, f"--count={calls}"], **pipes) for _ in range(8)]
        for client in clients:
            stack.enter_context(client)
            stack.callback(client.kill)
            client.stdin.write(message)
            client.stdin.close()

        def under_way():
            ended = [client.returncode for client in clients if client.poll() is not None]
            assert not any(ended)
            return len(set(desk.peer.call("ListNames", **BUS)) - before) + len(ended) >= 8

        wait_for(under_way, "the clients")
        yield
