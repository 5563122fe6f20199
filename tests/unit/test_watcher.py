"""The watcher's loop against a model of libpcsclite 1.9.9 (winscard_clnt.c), which counts the
readers only when a wait begins."""

import pytest
from smartcard.scard import SCARD_STATE_EMPTY, SCARD_STATE_PRESENT

from handlerd.pcsc.watcher import BEAT, _observations


class Pcscd:
    """The second reader arrives just after the first has been listed."""

    def __init__(self):
        self.names, self.listings, self.seconds = ["first"], 0, []
        self.atrs, self.mute = {"first": b"", "second": b""}, set()

    def readers(self):
        self.listings += 1
        listed, self.names = self.names, ["first", "second"][: self.listings]
        return listed

    def wait(self, states, seconds):
        self.seconds.append(seconds)
        return dict.fromkeys(states, 0)


def test_reader_that_comes_just_after_another_is_seen_at_once_and_idle_waits_stay_long():
    observations = _observations(pcscd := Pcscd())
    assert any("second" in next(observations) for _ in range(5))
    assert sum(pcscd.seconds) < 0.1
    for _ in range(6):
        next(observations)
    assert pcscd.seconds[-2:] == [BEAT, BEAT]


@pytest.mark.parametrize(
    ("answers", "reported"),
    [
        ("-2 +2 +3", "-2 +3"),
        ("+3 -3 +4 +5", "+3 -3 +5"),
        ("+3 +4 +5", "+3 +5"),
        ("-0 -0 +0 +0 +0", "-0 -0 +0 +0"),  # a card that comes with its reader is never counted
        ("+3 -4 +4 +4 +4 +5 +5 -6", "+3 -4 -4 -4 +5 -6"),  # a reset has overwritten the removal
        ("+3 -3 +3", "+3 -3 +3"),  # a reset has missed the card for a moment
        ("+3 -4 +0 +0 +4", "+3 -4 +0 +4"),  # the reader has been plugged in again
    ],
)
def test_card_is_reported_once_pcscd_has_counted_it(answers, reported):
    """pcscd's eventhandler.c sets a reader's state first, and then adds to its counter."""
    flags, pcscd = {"+": SCARD_STATE_PRESENT, "-": SCARD_STATE_EMPTY}, Pcscd()
    states = ({"first": int(answer[1:]) << 16 | flags[answer[0]]} for answer in answers.split())
    pcscd.readers, pcscd.wait = lambda: ["first"], lambda *_: next(states)
    slots = [each["first"] for _, each in zip(reported.split(), _observations(pcscd), strict=False)]
    assert " ".join(f"{'-+'[slot.present]}{slot.counter}" for slot in slots) == reported
