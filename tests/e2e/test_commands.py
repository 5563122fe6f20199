"""The command line, as people and scripts use it."""

import json
import subprocess
from datetime import timedelta

import pytest

from handlerd.cli.main import COMMANDS
from handlerd.demo.stack import HANDLERD
from handlerd.virtual.issuer import Issuer
from tests.support import ACCOUNTS
from tests.support.cards import CA, KINDS, PIN, WRONG_PIN, Card
from tests.support.desk import AUTHENTICATED, READER, SECOND_READER, lost
from tests.support.terminal import Terminal


def enroll(desk, *arguments, pin=PIN):
    return desk.run("enroll", "--pin-stdin", *arguments, stdin=f"{pin}\r\n")


def expect_failure(done, status, text):
    assert (done.returncode, text in done.stderr) == (status, True), done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.agent
@pytest.mark.parametrize("kind", KINDS)
def test_enrol_log_in_list_and_remove_with_the_daemon_running(desk, kind):
    card = desk.present(Card(kind), user="")
    assert json.loads(enroll(desk, "alice", "--json").stdout)["card"] == card.fingerprint
    assert not card.applet.pin.verified
    assert desk.run("login", "alice", "--pin-stdin", stdin=PIN).returncode == 0
    desk.peer.expect(AUTHENTICATED)

    assert "Authenticated: alice" in desk.run("status").stdout
    assert json.loads(desk.run("status", "--json").stdout) == {
        "watching": True,
        "authenticated": ["alice"],
        "readers": [
            {"name": READER, "state": "authenticated", "user": "alice", "profile": kind}
            | {"token": json.loads(desk.run("enrollments", "--json").stdout)[0]["name"]},
            {"name": SECOND_READER, "state": "empty", "user": "", "profile": ""},
        ],
    }
    row = desk.run("enrollments").stdout.splitlines()[1].split()
    assert row[:4] == ["alice", card.fingerprint[:12], kind, "ca"]

    assert desk.run("unenroll", "alice").returncode == 0
    desk.peer.expect(lost("unenrolled"))
    desk.expect_locks(("alice", "unenrolled"))
    assert desk.run("enrollments", "--json").stdout == "[]\n"


@pytest.mark.agent
def test_card_enrolled_a_moment_ago_locks_when_pulled(desk):
    desk.present(Card(), user="")
    assert enroll(desk, "alice").returncode == 0
    desk.pull()
    desk.expect_locks(("alice", "removed"))


def test_enrolling_needs_no_daemon_and_no_bus(bare_desk):
    expect_failure(enroll(bare_desk, "alice"), 3, "pcscd does not answer")
    bare_desk.start_pcscd()
    expect_failure(enroll(bare_desk, "alice"), 1, "There is no card")
    bare_desk.insert(Card())
    assert "Enrolled card" in enroll(bare_desk, "alice").stdout


def test_self_signed_certificate_needs_the_explicit_option(desk):
    own = Issuer("alice's YubiKey")
    card = Card(certificate=own.certificate)
    card.applet.key = own.key
    desk.present(card, user="")
    expect_failure(enroll(desk, "alice"), 1, "--trust-self-signed")
    assert card.pins_sent == 0
    assert enroll(desk, "alice", "--trust-self-signed").returncode == 0
    assert desk.peer.authenticate(PIN) is None


@pytest.mark.parametrize("kind", KINDS)
def test_enrolling_refuses_what_a_login_would(bare_desk, kind):
    desk, good = bare_desk, Card(kind)
    desk.start_pcscd()
    expired = CA.issue("alice", good.key, lifetime=timedelta(days=-1))
    for card, arguments, text in (
        (Card(kind, issuer=Issuer("Other CA")), [], "CN=Other CA, is not in [trust] ca_files"),
        (Card(kind, "mallory", certificate=good.certificate), [], "does not hold"),
        (Card(kind, certificate=expired), [], "expired on"),
        (Card(kind, pin=WRONG_PIN), [], "2 tries left"),
        (good, ["--trust-self-signed"], "is not self-signed"),
    ):
        desk.insert(card)
        expect_failure(enroll(desk, "alice", *arguments), 1, text)
        desk.pull()
    assert desk.store.fingerprints("alice") == []


def test_several_cards_are_told_apart(desk):
    first = desk.present(Card(), user="")
    second = desk.present(Card(owner="spare"), slot=1, user="")
    expect_failure(enroll(desk, "alice"), 2, "--reader")
    expect_failure(enroll(desk, "nobody-here"), 2, "no account")
    for reader in ("00 00", SECOND_READER):
        assert enroll(desk, "alice", "--reader", reader).returncode == 0
    expect_failure(desk.run("unenroll", "alice"), 2, "--all")
    assert desk.run("unenroll", "alice", first.fingerprint[:12]).returncode == 0
    assert desk.store.fingerprints("alice") == [second.fingerprint]


def test_listing_names_a_damaged_entry_and_keeps_hostile_text_inert(bare_desk):
    bare_desk.enrolled(owner="\x1b[2Jalice\n")
    path = (
        bare_desk.directory
        / f"state/enrollments/bob/{bare_desk.enrolled(user='bob').fingerprint}.json"
    )
    path.write_bytes(b"\xff")
    done = bare_desk.run("enrollments")
    expect_failure(done, 1, f"{path}: damaged")
    assert r"CN=\x1b[2Jalice\n" in done.stdout
    assert bare_desk.run("unenroll", "bob", "--all").returncode == 0


def test_names_and_paths_work_in_an_ascii_locale(bare_desk, monkeypatch):
    bare_desk.enrolled(owner="Jörg")
    (bare_desk.directory / "state").rename(bare_desk.directory / "état")
    bare_desk.configure('state_dir = "../état"')
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    assert r"CN=J\xf6rg" in bare_desk.run("enrollments").stdout


def test_enrolling_on_a_terminal_hides_the_pin_and_confirms_the_last_try(bare_desk):
    bare_desk.start_pcscd()
    card = Card()
    card.applet.pin.failures = 2
    bare_desk.insert(card)
    for answer, text, status in (("\n", "Cancelled", 1), ("y\n", "Enrolled", 0)):
        with Terminal("enroll", "alice") as terminal:
            terminal.type(f"{PIN}\n", after="PIN (1 try left): ")
            terminal.type(answer, after="[y/N] ")
            assert terminal.finish(text) == status
            assert PIN not in terminal.screen
    assert card.pins_sent == 1


def test_login_on_a_terminal_waits_for_the_card_and_says_when_it_has_left(desk):
    card = desk.enrolled()
    with Terminal("login", "alice") as terminal:
        terminal.expect("Insert your card.")
        desk.insert(card)
        terminal.type(f"{PIN}\n", after="PIN (3 tries left): ")
        assert terminal.finish("alice is authenticated.") == 0
    for keys, text, status in (("\x03", "", 130), ("\x04", "Cancelled", 1), ("", "removed", 1)):
        with Terminal("login", "alice") as terminal:
            terminal.type(keys, after="PIN (3 tries left): ")
            if not keys:
                desk.pull()
                terminal.type(f"{PIN}\n")
            assert terminal.finish(text) == status
    assert card.pins_sent == 1


@pytest.mark.agent
def test_monitor_prints_transitions_and_the_daemon_going(desk):
    with subprocess.Popen([*HANDLERD, "monitor", "--json"], stdout=subprocess.PIPE) as monitor:
        assert json.loads(monitor.stdout.readline())["event"] == "DaemonRunning"
        desk.log_in(desk.enrolled())
        desk.expect_undisturbed()
        desk.kill("daemon")
        lines = [json.loads(monitor.stdout.readline()) for _ in range(4)]
        monitor.terminate()
    assert [(line["event"], line.get("reason")) for line in lines] == [
        ("CardPresented", ""),
        ("Authenticated", ""),
        ("Unauthenticated", "removed"),
        ("DaemonAbsent", None),
    ]
    assert monitor.returncode == 0


def test_errors_say_what_to_do_next(bare_desk):
    desk = bare_desk
    for command in ("run", "status", "monitor", "lock-agent"):
        expect_failure(desk.run(command), 3, "check that D-Bus is running")
    desk.start_bus()
    expect_failure(desk.run("status"), 3, "start handlerd.service or `handlerd run`")
    expect_failure(desk.run("lock-agent", "--command", "no-such-locker"), 2, "no-such-locker")
    desk.start_daemon()
    expect_failure(desk.run("run"), 2, "Another handlerd")
    expect_failure(desk.run("login", "bob", "--pin-stdin"), 1, "handlerd setup bob")
    (desk.directory / "ca.pem").write_text("nothing")
    assert "ca.pem: holds no certificate" in desk.run("doctor").stdout
    desk.configure("ca_files = []")
    expect_failure(desk.run("run"), 2, "test.toml: unknown key ca_files; did you mean")


def test_logs_are_readable_on_a_terminal(bare_desk):
    bare_desk.start_bus()
    with Terminal("run") as terminal:
        terminal.type("\x03", after="cannot watch the readers")
        assert terminal.finish("") == 0
        assert "{" not in terminal.screen


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(bare_desk, command):
    done = bare_desk.run(command, "--help")
    assert done.returncode == 0
    assert done.stdout.startswith(f"usage: handlerd {command}")


@pytest.mark.agent
def test_demo_plays_by_itself_without_a_terminal_and_leaves_our_pcscd_alone(desk):
    desk.log_in(desk.enrolled())
    done = desk.run("demo")
    assert done.returncode == 0, done.stderr
    assert "LOCK alice removed" in done.stdout
    assert "reader: authenticated --observed [card_out]--> empty" in done.stdout
    desk.expect_undisturbed()


def test_demo_fails_if_the_lock_does_not_come():
    code = (
        "import handlerd.token.demo as d, handlerd.cli.main as cli;"
        "d._PATIENCE = 5; d.Stack.start_agent = lambda _: None; raise SystemExit(cli.main())"
    )
    done = subprocess.run(
        [HANDLERD[0], "-c", code, "demo", "--auto"], capture_output=True, text=True
    )
    expect_failure(done, 1, "The demo expected")


def test_demo_is_played_with_single_keys():
    with Terminal("demo") as terminal:
        terminal.type("i", after="reader: empty")
        terminal.expect("reader: empty --observed [else]--> identifying")
        terminal.type(f"{WRONG_PIN}\n" * 3, after="[present]")
        terminal.type("y", after="Press y")
        terminal.type(f"u{PIN}\n", after="Press u")
        terminal.expect("reader: present --proved--> authenticated")
        terminal.type("s", after="OPEN")
        terminal.type("p", after="CardPresented (unknown)")
        terminal.type("q", after="Unauthenticated (unknown) removed")
        assert "LOCK alice" in terminal.screen
        assert terminal.finish("") == 0


def run_as_alice(desk, *arguments):
    """The checkout may be in a directory that only root can enter, so import first."""
    code = (
        "import os, handlerd.cli.main as cli; cli.build_parser(list(cli.COMMANDS));"
        f"os.setgid({ACCOUNTS['alice']}); os.setuid({ACCOUNTS['alice']});"
        "raise SystemExit(cli.main())"
    )
    argv = [HANDLERD[0], "-c", code, *arguments]
    return subprocess.run(argv, capture_output=True, text=True, stdin=subprocess.DEVNULL)


@pytest.mark.needs_root
@pytest.mark.parametrize("exists", [False, True])
def test_commands_without_root_say_so(bare_desk, exists):
    for name in ("state", "run") if exists else ():
        (bare_desk.directory / name).mkdir(0o750)
    for arguments in (["enroll", "alice"], ["setup"], ["run"]):
        done = run_as_alice(bare_desk, *arguments)
        expect_failure(done, 2, "as root")
        assert ("/." in done.stderr, "damaged" in done.stderr) == (False, False)


def test_help_starts_with_the_everyday_commands(bare_desk):
    names = [line.split()[0] for line in bare_desk.run().stdout.splitlines() if line[:2] == "  "]
    assert names[:5] == ["setup", "status", "doctor", "enroll", "change-pin"]
    assert set(names) > set(COMMANDS)
