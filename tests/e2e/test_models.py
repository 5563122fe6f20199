"""One suite over the models of shipping tokens."""

import subprocess

import pytest

from handlerd.demo.stack import wait_for
from handlerd.virtual.pkcs15 import Belgian, MyEid
from handlerd.virtual.tokens import MODELS
from tests.e2e.test_kinds import owners, pull_and_expect_lock
from tests.e2e.test_pkcs11 import with_modules
from tests.e2e.test_setup import agree, finish
from tests.support.cac import OPENSC
from tests.support.cards import PIN, WRONG_PIN, pkcs15_card, shipping
from tests.support.desk import other_program
from tests.support.gpg import SHARED, Gpg
from tests.support.pam import Pam
from tests.support.terminal import Terminal

NEW_PIN = "13572468"
WITH_OPENPGP = [name for name in MODELS if name != "PIV badge"]
TOKENS = {
    **{f"{name}, PIV": lambda name=name: shipping(name) for name in MODELS if name != "Gnuk"},
    **{
        f"{name}, OpenPGP": lambda name=name: shipping(name, certificate=False, openpgp=True)
        for name in WITH_OPENPGP
    },
    "MyEID": lambda: pkcs15_card(MyEid),
    "Belgian eID": lambda: pkcs15_card(Belgian),
}


def other_program_signs(desk, name, pin):
    if "OpenPGP" in name:
        (home := desk.directory / pin).mkdir()
        with Gpg(home, SHARED, pin) as gpg:
            return bool(gpg.sign())
    mechanism = "ECDSA-SHA256" if "PIV" in name else "SHA256-RSA-PKCS"
    argv = ["pkcs11-tool", "--login", "--pin", pin, "--sign", "-m", mechanism]
    return subprocess.run(argv, input=b"text", capture_output=True).returncode == 0


@pytest.mark.agent
@pytest.mark.parametrize("name", TOKENS)
def test_from_setup_to_a_new_pin(remote, name):
    desk, card = with_modules(remote, OPENSC).start_all(), TOKENS[name]()
    desk.insert(card)
    owners(desk)
    assert other_program_signs(desk, name, PIN)
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "Enrol the key in")
        terminal.type(f"{PIN}\n", after="PIN")
        finish(terminal)
        assert "Traceback" not in terminal.screen
    pull_and_expect_lock(desk)
    desk.insert(card)
    assert owners(desk) == ["alice"]
    with other_program(reader=desk.readers[0]):  # or pcscd would reset the card for us
        assert desk.peer.authenticate(PIN) is None
        wait_for(lambda: not card.applet.pin.verified, "the logout")

    results = [desk.peer.authenticate(text) for text in (WRONG_PIN, WRONG_PIN, PIN)]
    assert (results, card.tries_left) == (["WrongPin", "WrongPin", "LastTry"], 1)
    assert Pam()().answer("PIN", PIN).answer("yes", "yes").code == "SUCCESS"

    def change(old, new):
        return desk.run("change-pin", "--pin-stdin", stdin=f"{old}\n{new}\n")

    done = change(f"{PIN}7", NEW_PIN)
    assert ("Wrong PIN" in done.stderr, card.tries_left) == (True, 2), done.stderr
    assert change(PIN, NEW_PIN).stdout == "The PIN has been changed.\n"
    assert desk.peer.authenticate(NEW_PIN) is None
    pull_and_expect_lock(desk)
    desk.insert(card)
    owners(desk)
    assert other_program_signs(desk, name, NEW_PIN)
