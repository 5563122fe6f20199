"""A card from blank to revoked, and a fleet that enrols nobody."""

import json
import subprocess
from pathlib import Path

import pytest

from handlerd.cards.keys import Keys
from handlerd.cards.scp import PROTOCOLS
from handlerd.demo.stack import HANDLERD, wait_for
from handlerd.virtual.issuer import Issuer
from handlerd.virtual.security import SecurityDomain
from tests.support.cards import CA, KINDS, PIN, Card, is_signing
from tests.support.desk import AUTHENTICATED, READER, lost, presented
from tests.support.pki import RULE, Web, crl, upn
from tests.support.station import (
    KEY_LINES,
    KEYS,
    PASSPHRASE,
    BlankCard,
    write_secret,
    write_settings,
)
from tests.support.terminal import Terminal

ROOT = Path(__file__).parents[2]


def secure(desk, protocol, more=""):
    write_secret(desk.directory / "keys", KEY_LINES)
    desk.configure(
        f'[cards.enroller]\nsecure_channel = "{protocol}"\nkey_file = "../keys"\n'
        f"probe_interval = 0.1\n{more}"
    )


def succeed(desk, *arguments, stdin=PIN):
    done = desk.run(*map(str, arguments), stdin=stdin)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.agent
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_blank_card_to_revoked_card(bare_desk, protocol):
    desk, office = bare_desk, bare_desk.directory
    with Web() as web:
        conf = ["--config", write_settings(office, f"crlUrl={web.url}/crl\n")]
        ca = [*conf, "--passphrase-file", office / "passphrase"]
        web.pages["/crl"] = lambda _: (office / "crl.pem").read_bytes()
        succeed(desk, "station", "init", "Example CA", *ca)
        secure(desk, protocol, '[trust]\nca_files = ["../cacert.pem"]\n')
        desk.start_all().present(card := BlankCard(protocol))
        issued = succeed(desk, "station", "issue", "alice", "--pin-stdin", "--json", *ca)
        assert "Loading the applet" in issued.stderr
        facts = json.loads(issued.stdout)
        assert facts["key"] == "P-256"
        keys = [path.name for path in office.rglob("*.pem") if b"PRIVATE" in path.read_bytes()]
        assert keys == ["cakey.pem"]
        succeed(desk, "enroll", "alice", "--pin-stdin")
        desk.pull()
        desk.peer.expect(lost("removed", ""))

        desk.log_in(card)
        sent = len(card.commands)
        wait_for(lambda: len(card.commands) > sent + 3, "some probes")
        assert all(command[1] != 0x50 for command in card.commands[sent:])
        desk.expect_undisturbed()

        desk.log_in(card, again=True)
        succeed(desk, "station", "revoke", facts["serial"], *ca)
        assert desk.peer.is_authenticated() is True
        assert "CN=alice,UID=alice: revoked" in succeed(desk, "refresh").stdout
        desk.peer.expect(lost("revoked"))
        desk.expect_locks(("alice", "revoked"))
    assert desk.peer.authenticate(PIN) == "Revoked"
    assert json.loads(succeed(desk, "station", "list", "--json", *conf).stdout) == [
        facts | {"revoked": True}
    ]
    assert sum(command[1] == 0x32 for command in card.commands) == 5
    assert PIN.encode() not in b"".join(card.commands)


@pytest.mark.parametrize(("level", "cla"), [("authenticate", 0x90), ("mac", 0x94)])
def test_lower_levels_send_the_pin_in_the_clear(bare_desk, level, cla):
    secure(bare_desk, "scp01", f'security_level = "{level}"')
    card = bare_desk.enrolled("enroller", domain=SecurityDomain("scp01", KEYS))
    bare_desk.start_all().log_in(card)
    assert bytes([cla, 0x32]) in [c[:2] for c in card.commands if PIN.encode() in c]


def test_probe_finds_a_swap_with_a_secure_channel(bare_desk):
    secure(desk := bare_desk, "scp03")
    card = desk.start_all().log_in(desk.enrolled("enroller", domain=SecurityDomain("scp03", KEYS)))
    sent = len(card.commands)
    wait_for(lambda: len(card.commands) > sent + 2, "the probe")
    card.become(Card("enroller", "bob"))
    desk.peer.expect(lost("in-doubt"), presented(card, again=True))


def test_wrong_keys_are_not_tried_again_until_they_change(bare_desk):
    secure(desk := bare_desk, "scp02")
    domain = SecurityDomain("scp02", Keys(KEYS.mac, KEYS.enc))
    card = desk.start_all().present(desk.enrolled("enroller", domain=domain))
    assert [desk.peer.authenticate(PIN) for _ in range(3)] == ["ChannelFailed"] * 3
    assert desk.peer.login().result(30) == "ChannelFailed"
    desk.processes["daemon"].terminate()
    desk.processes["daemon"].wait()
    desk.start_daemon()
    assert desk.peer.authenticate(PIN) == "ChannelFailed"
    assert (domain.failures, card.pins_sent) == (1, 0)
    write_secret(desk.directory / "keys", f"authKey={KEYS.mac.hex()}\nmacKey={KEYS.enc.hex()}")
    assert desk.peer.authenticate(PIN) is None


def test_station_on_a_terminal_asks_before_it_destroys(bare_desk):
    desk, conf = bare_desk, ["--config", str(write_settings(bare_desk.directory))]
    desk.start_pcscd()
    desk.insert(card := BlankCard())
    with Terminal("station", "init", "CA", *conf) as terminal:
        terminal.type(f"{PASSPHRASE}\n", after="Passphrase")
        terminal.type(f"{PASSPHRASE}\n", after="Once more")
        assert terminal.finish("ca_files") == 0
    with Terminal("station", "issue", "alice", *conf) as terminal:
        terminal.type(f"{PASSPHRASE}\n", after="Passphrase")
        terminal.type(f"{PIN}\n", after="New PIN")
        terminal.type(f"{PIN}\n", after="Once more")
        assert terminal.finish("CN=alice") == 0
        assert PIN not in terminal.screen
    applet = card.applet
    with Terminal("station", "request", "bob", *conf) as terminal:
        terminal.type("\n", after="Destroy its key and certificate? [y/N]")
        assert terminal.finish("Cancelled") == 1
    nowhere = ["--replace", "--pin-stdin", "--output", "/proc/request"]
    assert desk.run("station", "request", "bob", *nowhere, *conf, stdin=PIN).returncode == 2
    succeed(desk, "station", "change-pin", "--pin-stdin", *conf, stdin=f"{PIN}\r\n4321\r\n")
    saved = desk.directory / "alice.pem"
    succeed(desk, "station", "show", "--pin-stdin", "--output", saved, *conf, stdin="4321")
    assert (card.applet, "BEGIN CERTIFICATE" in saved.read_text()) == (applet, True)
    assert "its issuer, CN=CA, is not in" in desk.run("explain", str(saved)).stdout


def test_conformance_suite_runs_on_a_named_reader(bare_desk):
    bare_desk.start_pcscd()
    bare_desk.insert(card := BlankCard("scp02"))
    options = ["--reader", READER, f"--destroy-with={write_settings(bare_desk.directory)}"]
    argv = [HANDLERD[0], "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/conformance"]
    done = subprocess.run([*argv, *options], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert card.pins_sent > 30


def fleet_card(kind, address="alice@example.com", issuer=CA):
    return Card(kind, certificate=issuer.issue("A. Lice", Card(kind).key, upn(address)))


@pytest.fixture
def fleet(bare_desk):
    bare_desk.configure(f"[cards.enroller]\n{RULE}")
    return bare_desk.start_all()


@pytest.mark.agent
@pytest.mark.parametrize("kind", KINDS)
def test_mapped_card_needs_no_enrolment_and_ends_with_its_rule(fleet, kind):
    card = fleet.log_in(fleet_card(kind))
    assert fleet.peer.authenticate(PIN, "bob") == "WrongCard"
    assert fleet.peer.authenticate(PIN, "root") == "NotEnrolled"
    assert card.pins_sent == 1
    fleet.expect_undisturbed()
    fleet.log_in(card, again=True)
    fleet.configure("[cards.enroller]")
    assert fleet.peer.call("Reload") is None
    fleet.peer.expect(lost("unenrolled"))
    assert fleet.peer.authenticate(PIN) == "NotEnrolled"


def test_mapped_enroller_card_still_locks_after_a_restart(fleet):
    fleet.log_in(fleet_card("enroller"))
    wait_for(lambda: "alice" in (fleet.directory / "run/daemon.json").read_text(), "the record")
    fleet.kill("daemon")
    fleet.start_daemon()
    fleet.peer.expect(("CardPresented", "alice", READER))
    assert fleet.peer.call("RefreshEnrollments") is None
    fleet.pull()
    fleet.peer.expect(lost("removed"))


def test_rule_is_no_reason_to_trust(fleet):
    card = fleet.present(fleet_card("piv", issuer=Issuer("Test CA")))
    assert (fleet.peer.authenticate(PIN), card.pins_sent) == ("Untrusted", 0)
    done = fleet.run("explain", "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["trusted"], found["user"]) == (1, False, "alice")
    assert "signature" in found["problem"]


def test_enrolment_comes_before_the_rules_and_explain_says_so(fleet):
    card = fleet.present(fleet_card("piv"))
    lines = succeed(fleet, "explain").stdout.splitlines()
    assert lines[3:] == [
        "path     CN=Test CA (anchor)",
        "path     CN=A. Lice (revocation status: missing)",
        "trusted  yes",
        "why      it is not enrolled",
        "why      rule 1: upn alice@example.com matches {user}@example.com, "
        "which gives the account alice",
        "account  alice",
    ]
    succeed(fleet, "enroll", "bob", "--pin-stdin")
    assert "it is enrolled for bob" in succeed(fleet, "explain").stdout
    assert (fleet.peer.authenticate(PIN), card.pins_sent) == ("WrongCard", 1)


@pytest.mark.agent
def test_refresh_locks_for_a_revocation_and_for_nothing_less(bare_desk):
    desk = bare_desk
    (listed := desk.directory / "ca.crl").write_bytes(crl(CA))
    desk.configure(f'[trust]\ncrl_files = ["../ca.crl"]\nstale_revocation = "refuse"\n{RULE}')
    card = desk.start_all().present(fleet_card("piv"))
    assert desk.peer.authenticate(PIN) is None
    for content, status in ((crl(CA, age=9), 0), (b"half a download", 1)):
        listed.write_bytes(content)
        assert desk.run("refresh").returncode == status
        assert desk.peer.is_authenticated() is True
    listed.write_bytes(crl(CA, card.certificate, filler=5000))
    succeed(desk, "refresh")
    desk.peer.expect(AUTHENTICATED, lost("revoked"))
    desk.expect_locks(("alice", "revoked"))


def test_revocation_while_the_card_signs_ends_the_login(bare_desk):
    desk = bare_desk
    (listed := desk.directory / "ca.crl").write_bytes(crl(CA))
    desk.configure('[trust]\ncrl_files = ["../ca.crl"]')
    card, root = desk.start_all().present(desk.enrolled()), desk.new_peer()

    def revoke(apdu, response):
        if is_signing(apdu):
            listed.write_bytes(crl(CA, card.certificate))
            root.call("RefreshEnrollments")
        return response

    card.tamper = revoke
    assert (desk.peer.authenticate(PIN), desk.peer.is_authenticated()) == ("Revoked", False)


def test_rule_for_an_unknown_issuer_is_a_mistake(desk):
    desk.configure(RULE.replace("CN=Test CA", "CN = Test CA"))
    assert desk.peer.call("Reload") == "BadSetup"
    assert "the nearest is CN=Test CA" in desk.peer.error_text
