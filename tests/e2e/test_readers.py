"""Reader properties, the lists of readers, and the commands for looking into both."""

import json

import pytest

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.pcsc.part10 import Property
from tests.support.cards import KINDS, PIN, is_signing
from tests.support.desk import PRESENTED, READER, lost
from tests.support.remote import DIRECT

SELECT = "00 A4 04 00 09 A0 00 00 03 08 00 00 10 00 00"
VERIFY = "00:20:00:80:08:31:32:33:34:35:36:FF:FF"


@pytest.mark.parametrize(
    ("most", "yubikey", "extended"),
    [
        (4096, True, True),
        (0, True, False),
        (256, True, False),
        (300, True, False),
        (4096, False, False),
    ],
)
def test_extended_apdu_only_where_reader_and_card_take_it(remote, most, yubikey, extended):
    remote.token.reader.properties[Property.MAX_APDU_DATA] = most
    card = remote.start_all().log_in(remote.enrolled(key_type=Key.RSA_3072, yubikey=yubikey))
    assert len(list(filter(is_signing, card.commands))) == (1 if extended else 2)
    assert any(command[1] == 0xC0 for command in card.commands) is not extended


@pytest.mark.agent
@pytest.mark.parametrize(
    "lists",
    ['allow = ["1050:0407"]', 'ignore = ["08E6:3478"]', 'allow = ["pcd 00"]', 'ignore = ["01 00"]'],
)
def test_reader_that_is_not_admitted_is_left_alone(remote, lists):
    remote.configure(f'[lock]\ncards = "any"\n[readers]\n{lists}')
    for token, usb_id in zip(remote.tokens, [(0x1050, 0x0407), (0x08E6, 0x3478)], strict=True):
        token.equip(None, usb_id=usb_id)
    remote.start_all().insert(other := remote.enrolled(user="bob"), 1)
    remote.log_in(remote.enrolled())
    assert list(remote.peer.get("Readers")) == [READER]
    assert remote.peer.authenticate(PIN, "bob") == "WrongCard"
    assert remote.run("enroll", "alice", "--pin-stdin", stdin=PIN).returncode == 0
    remote.pull(1)
    remote.expect_undisturbed()
    assert other.commands == []


def test_reload_applies_the_lists(remote):
    remote.start_all().log_in(remote.enrolled())
    for lists, signal in (('ignore = ["Virtual"]', lost("reader-lost")), ("", PRESENTED)):
        remote.configure(f"[readers]\n{lists}")
        assert remote.peer.call("Reload") is None
        remote.peer.expect(signal)


def test_readers_shows_features_and_the_decoded_atr(remote):
    remote.token.equip(DIRECT, usb_id=(0x08E6, 0x3478))
    remote.start_all().present(remote.enrolled())
    text = remote.run("readers").stdout
    for words in ("08e6:3478", "4 to 16 digits", "T=1, direct convention, extended", "YubiKey"):
        assert words in text
    first, second = json.loads(remote.run("readers", "--json").stdout)
    assert (first["card"]["profile"], first["max_apdu_data"]) == ("piv", 0x4000)
    assert "verify_pin_direct" in first["features"]
    assert (second["card"], second["pinpad"], second["usb_id"]) == (None, None, "")


def test_reader_without_part_10(desk):
    desk.present(desk.enrolled(t0=True))
    reader = json.loads(desk.run("readers", "--json").stdout)[0]
    assert (reader["pinpad"], reader["card"]["decoded"]["protocols"]) == (None, [0])


def test_apdu_sends_a_script_and_shows_no_pin(remote):
    card = remote.start_all().present(remote.enrolled())
    script = f"# log in\n{SELECT}\n{VERIFY}  // the PIN\n\n00200080\nreset\n0x00,0x20,0x00,0x80\n"
    (path := remote.directory / "script").write_text(script, "utf-16", newline="\r\n")
    done = remote.run("apdu", str(path), "--json")
    statuses = [json.loads(line)["status"] for line in done.stdout.splitlines()]
    assert (done.returncode, statuses) == (1, ["9000", "9000", "9000", "", "6D00"])
    done = remote.run("apdu", "--trace", stdin=f"{SELECT}\n{VERIFY}")
    assert "> 00 20 00 80 (masked)  (VERIFY)\n< 90 00  (ok)" in done.stdout
    assert "31 32" not in done.stdout + done.stderr
    sent = len(card.commands)
    done = remote.run("apdu", stdin=f"{SELECT}\n{VERIFY}F")
    assert (done.returncode, done.stderr) == (
        2,
        "handlerd: standard input: line 2 is not bytes in hexadecimal\n",
    )
    assert len(card.commands) == sent


def test_escape_goes_only_to_the_reader_that_was_named_and_mct_works(remote):
    remote.token.equip(None, usb_id=(0x08E6, 0x3478))
    remote.start_all()
    wait_for(lambda: all(token.server.linked for token in remote.tokens), "the links")

    def run(*options, reader="00 00"):
        script = "reader 01 02\nmct 02 01 20 13 00 80\nescape 7F"
        return remote.run("apdu", "--json", "--reader", reader, *options, stdin=script)

    assert "needs --usb-id" in run().stderr
    assert "is 08e6:3478, so it gets no escape" in run("--usb-id", "08e6:0000").stderr
    assert "does not tell" in run("--usb-id", "08e6:3478", reader="01 00").stderr
    assert not {b"\x7f", b"\x01\x02"} & set(remote.token.traffic)
    answers = [
        json.loads(line)["data"] for line in run("--usb-id", "08E6:3478").stdout.splitlines()
    ]
    assert answers == ["0201", "01", b"escaped \x7f".hex().upper()]


@pytest.mark.parametrize("kind", KINDS)
def test_trace_names_and_times_each_call_and_masks_the_pin(remote, kind):
    remote.start_all().present(remote.enrolled(kind))
    done = remote.run("enroll", "alice", "--pin-stdin", "--trace", stdin=PIN)
    lines = [json.loads(line) for line in done.stderr.splitlines()]
    verify = [line for line in lines if "(masked)" in line.get("command", "")][0]  # noqa: RUF015
    assert (verify["apdu"][:6], verify["status"], verify["ms"] > 0) == ("VERIFY", "9000", True)
    assert "31 32 33 34" not in done.stderr
    summary = {line["call"]: line["count"] for line in lines if line["event"] == "summary"}
    assert lines[-1]["event"] == "summary"
    assert summary["SCardBeginTransaction"] == 2  # to find the key, and to prove it
    assert sum(summary.values()) == len(lines) - len(summary)


def test_pin_change_at_the_keyboard(desk, card):
    desk.present(card)
    assert desk.run("change-pin", "--pin-stdin", stdin=f"{PIN}\n12\n").returncode == 1
    assert card.pins_sent == 0
    assert desk.run("change-pin", "--pin-stdin", stdin=f"{PIN}\n24682468\n").returncode == 0
    wait_for(lambda: not card.applet.pin.verified, "the logout")
    assert desk.peer.authenticate("24682468") is None
