"""When PAM starts without a name, the card supplies it."""

import ctypes

import pytest

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN
from tests.support.pam import Pam

ECHO_OFF, ECHO_ON, USER = 1, 2, 2


class Message(ctypes.Structure):
    _fields_ = (("style", ctypes.c_int), ("text", ctypes.c_char_p))


class Response(ctypes.Structure):
    _fields_ = (("text", ctypes.c_void_p), ("code", ctypes.c_int))


def log_in(user, *names):
    """Through libpam itself, since pamtester needs a name. Gives the account, and the questions
    for a name."""
    Pam()(steps=("acct_mgmt",)).process.communicate()  # which writes the service's file
    pam, libc, asked, names = ctypes.CDLL("libpam.so.0"), ctypes.CDLL(None), [], list(names)
    libc.calloc.restype = libc.strdup.restype = ctypes.c_void_p
    kinds = ctypes.POINTER(ctypes.POINTER(Message)), ctypes.POINTER(ctypes.c_void_p)

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, *kinds, ctypes.c_void_p)
    def converse(_count, messages, responses, _data):
        responses[0], message = libc.calloc(1, ctypes.sizeof(Response)), messages[0][0]
        if message.style == ECHO_ON:
            asked.append(message.text.decode())
        answer = names.pop(0) if message.style == ECHO_ON else PIN
        Response.from_address(responses[0]).text = libc.strdup(answer.encode())
        return 0

    handle, name = ctypes.c_void_p(), ctypes.c_char_p()
    conversation = (ctypes.c_void_p * 2)(ctypes.cast(converse, ctypes.c_void_p), None)
    assert pam.pam_start(b"test", user, conversation, ctypes.byref(handle)) == 0
    result = pam.pam_authenticate(handle, 0)
    pam.pam_get_item(handle, USER, ctypes.byref(name))
    account = name.value.decode() if result == 0 else None
    pam.pam_end(handle, result)
    return account, asked


@pytest.mark.parametrize("user", [None, b"", b" "])
def test_card_with_one_account_supplies_it(desk, user):
    desk.insert(desk.enrolled())
    assert log_in(user) == ("alice", [])


def test_card_with_several_asks_which(desk):
    desk.store.add("bob", "piv", (card := desk.enrolled()).certificate, pinned=False)
    desk.insert(card)
    assert log_in(None, "bob") == ("bob", ["Account [alice]: "])
    assert log_in(None, "")[0] == "alice"


def test_typed_name_is_kept_and_is_asked_for_without_a_card(desk):
    card = desk.enrolled()
    assert log_in(None, "alice") == (None, ["login:"])
    desk.present(card)
    assert (log_in(b"bob"), card.pins_sent) == ((None, []), 0)


@pytest.mark.parametrize(
    ("language", "prompt", "refusal"),
    [
        ("en_GB.UTF-8", "[sudo] PIN or password for alice: ", "Wrong PIN; 2 tries left."),
        ("fr_FR.UTF-8", "[sudo] PIN ou mot de passe de alice : ", "PIN erroné ; encore 2 essais."),
        ("fr_FR.ISO-8859-1", "[sudo] PIN or password for alice: ", "Wrong PIN; 2 tries left."),
    ],
)
def test_sudos_prompt_names_the_account_in_their_language(desk, language, prompt, refusal):
    desk.present(desk.enrolled())
    before = "env", "-u", "LC_ALL", "-u", "LANGUAGE", f"LC_MESSAGES={language}"
    talk = Pam()(service="sudo", before=before).answer(prompt, "654321").expect(refusal)
    talk.process.communicate()
    (entry,) = wait_for(lambda: desk.events("daemon", "refused"), "the log")
    assert entry["detail"] == "Wrong PIN; 2 tries left."
