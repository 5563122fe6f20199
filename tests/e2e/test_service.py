"""The service is what its XML says, and checks who calls."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from dbus_next import Variant

from handlerd.demo.stack import wait_for
from handlerd.errors import Failure
from handlerd.machine.effects import Ask
from handlerd.machine.events import Reason
from handlerd.machine.presence import ownership, reader
from tests.support.cards import PIN
from tests.support.desk import AUTHENTICATED, READER, lost
from tests.support.peer import NAME, PROPERTIES

XML = (Path(__file__).parents[2] / f"etc/dbus/{NAME}.xml").read_text()
INTERFACE = ElementTree.fromstring(XML).find("interface")
INTROSPECTABLE = "org.freedesktop.DBus.Introspectable"


def signature(member, direction=None):
    return "".join(arg.get("type") for arg in member if direction in (None, arg.get("direction")))


def shape(interface):
    return {(m.tag, m.get("name"), m.get("type"), signature(m)) for m in interface}


def test_fixed_names_are_in_the_reference():
    assert shape(INTERFACE) >= {
        ("method", "IsAuthenticated", None, "sb"),
        ("method", "Authenticate", None, "ss"),
        ("method", "GetLevel", None, "su"),
        ("signal", "Authenticated", None, "ss"),
        ("signal", "Unauthenticated", None, "sss"),
        ("signal", "CardPresented", None, "ss"),
    }


def test_reference_explains_every_error_reason_prompt_and_state():
    explained = set(re.findall(r"^ +([A-Za-z-]+)  +\S", XML, re.MULTILINE))
    assert explained == {
        *Failure,
        *Reason,
        *Ask,
        "state",
        "user",
        "profile",
        "ownership",
        "problem",
        "name",
        "id",
    }
    assert all(f'"{state}"' in XML for state in reader.TABLE | ownership.TABLE)


@pytest.mark.agent
def test_service_has_exactly_the_members_of_the_reference(desk):
    node = ElementTree.fromstring(desk.peer.call("Introspect", interface=INTROSPECTABLE))
    assert shape(node.find(f"interface[@name='{NAME}']")) == shape(INTERFACE)
    assert '"org"' in desk.peer.call("Introspect", interface=INTROSPECTABLE, path="/")

    for method in INTERFACE.iter("method"):
        body = [
            {"s": "alice", "a{sv}": {}, "b": True, "u": 6, "ay": b"0" * 51}[a.get("type")]
            for a in method
            if a.get("direction") == "in"
        ]
        result = desk.peer.call(method.get("name"), signature(method, "in"), *body)
        expected = None, False, [], "NotEnrolled", "NotExpected", "PermissionDenied"
        assert result in expected, method.get("name")

    values = desk.peer.call("GetAll", "s", NAME, interface=PROPERTIES)
    assert {name: value.signature for name, value in values.items()} == {
        entry.get("name"): entry.get("type") for entry in INTERFACE.iter("property")
    }

    desk.log_in(desk.enrolled())
    desk.peer.login()
    desk.peer.expect(("Prompt", "enter-pin", 3))
    desk.expect_undisturbed()
    desk.configure('[[levels]]\nrequire = ["sensor"]\n[mechanisms.sensor]\naccount = "root"')
    assert [desk.peer.call("Reload"), desk.peer.call("RegisterHandler", "s", "sensor")] == [
        None
    ] * 2
    desk.new_peer().login(level=1)
    desk.peer.expect(("HandlerAsked", "sensor", "alice"))
    seen = {(m.member, m.signature) for m in desk.peer.messages if m.interface == NAME}
    # test_gpg_day.py and test_levels.py hear these two.
    assert seen | {("OpenPgpInterrupted", "s"), ("HandlerAnswered", "sss")} == {
        (entry.get("name"), signature(entry)) for entry in INTERFACE.iter("signal")
    }


@pytest.mark.agent
def test_properties_announce_each_change(desk):
    def states():
        changes = [m.body[1] for m in desk.peer.messages if m.interface == PROPERTIES]
        seen = [c["Readers"].value[READER] for c in changes if "Readers" in c]
        return [(reader["state"], reader["user"], reader["profile"]) for reader in seen]

    desk.log_in(desk.enrolled())
    desk.expect_undisturbed()
    wait_for(lambda: states()[-1][0] == "empty", "the last change")
    assert states()[-4:] == [
        ("identifying", "", ""),
        ("present", "alice", "piv"),
        ("authenticated", "alice", "piv"),
        ("empty", "", ""),
    ]
    assert desk.peer.get("Losses")["alice"][1:] == [READER, "removed"]


def test_malformed_calls_get_standard_errors(desk):
    call = desk.peer.call
    assert call("Authenticate", "s", "alice") == "InvalidArgs"
    assert call("Login", "sa{sv}", "alice", {"hurry": Variant("b", True)}) == "InvalidArgs"
    assert call("Unlock", "as", ["x"] * 1000) == "LimitsExceeded"
    assert call("Unlock") == "UnknownMethod"
    assert call("Cancel", path="/") == "UnknownObject"
    assert call("Get", "ss", NAME, "Pin", interface=PROPERTIES) == "UnknownProperty"
    set_watching = ("Set", "ssv", NAME, "Watching", Variant("b", False))
    assert call(*set_watching, interface=PROPERTIES) == "PropertyReadOnly"
    assert call("Ping", interface="org.freedesktop.DBus.Peer") is None


def test_newest_attempt_displaces_the_oldest_of_eight(desk):
    desk.enrolled()
    peers, attempts = [desk.new_peer() for _ in range(8)], []
    for peer in peers:
        attempts.append(peer.login(wait=True))
        peer.expect(("Prompt", "insert-card", -1))
    assert peers[0].authenticate(PIN) == "NotExpected"
    assert desk.peer.authenticate(PIN) == "NoCard"
    assert attempts[0].result(30) == "LimitExceeded"
    assert not any(attempt.done() for attempt in attempts[1:])


@pytest.mark.agent
def test_burst_of_calls_does_not_end_the_connection(desk):
    desk.log_in(desk.enrolled())
    peers = [desk.new_peer() for _ in range(4)]
    calls = [p.start("Introspect", interface=INTROSPECTABLE) for _ in range(100) for p in peers]
    assert all(NAME in call.result(60) for call in calls)
    desk.expect_undisturbed()


@pytest.mark.needs_root
def test_caller_may_act_for_their_own_account_only(desk, card):
    desk.present(card)
    assert "Error.PermissionDenied" in desk.call_as("bob", "Authenticate", "alice", PIN)
    assert card.pins_sent == 0
    assert "method return" in desk.call_as("alice", "Authenticate", "alice", PIN)
    desk.peer.expect(AUTHENTICATED)
    assert "Error.PermissionDenied" in desk.call_as("bob", "Deauthenticate", "alice")
    assert "Error.PermissionDenied" in desk.call_as("alice", "RefreshEnrollments")
    assert "boolean true" in desk.call_as("bob", "IsAuthenticated", "alice")
    assert "method return" in desk.call_as("alice", "Deauthenticate", "alice")
    desk.peer.expect(lost("requested"))
