"""Twelve things that happen to a watched card. The tests and the benchmark both play them.

Each gets a `TokenDesk` with alice's card in the first reader, and the name of the process that
watches. One that must not lock returns whether the other program got its way.
"""

import time

from smartcard import scard

from tests.support.cards import Card
from tests.support.desk import other_program

QUICKLY = 0.02  # how long the card is out; nothing is waited for


def replace_card(desk, card):
    desk.pull(wait=False)
    time.sleep(QUICKLY)
    desk.insert(card, wait=False)


def card_pulled(desk, monitor):
    desk.pull()


def reinserted_within_30_ms(desk, monitor):
    replace_card(desk, desk.token.reader.slot[0])


def swapped_within_30_ms(desk, monitor):
    replace_card(desk, Card(owner="stranger"))


def swapped_while_the_monitor_is_stalled(desk, monitor):
    with desk.stalled(monitor):
        desk.pull()
        desk.insert(Card(owner="stranger"))


def the_reader_stops_answering(desk, monitor):
    desk.token.reader.slot_event = lambda: b""


def pulled_while_pcscd_is_down(desk, monitor):
    desk.kill("pcscd")
    desk.pull(wait=False)
    desk.start_pcscd()


def pulled_while_pcscd_hangs(desk, monitor):
    desk.stall("pcscd")
    desk.pull(wait=False)


def monitor_killed_then_pulled(desk, monitor):
    desk.kill(monitor)
    desk.pull()


def pulled_while_another_card_stays(desk, monitor):
    desk.insert(Card(owner="stranger"), 1)
    desk.settle()
    desk.pull()


def an_unrelated_card_pulled(desk, monitor):
    desk.insert(Card(owner="stranger"), 1)
    desk.settle()
    desk.pull(1)
    return True


def a_reset_by_another_program(desk, monitor):
    with other_program(leave=scard.SCARD_RESET_CARD) as handle:
        return handle is not None


def exclusive_use_by_another_program(desk, monitor):
    with other_program(scard.SCARD_SHARE_EXCLUSIVE) as handle:
        desk.settle()
        return handle is not None


# With the reasons that handlerd may give.
MUST_LOCK = {
    card_pulled: {"removed"},
    reinserted_within_30_ms: {"removed", "reinserted"},
    swapped_within_30_ms: {"removed", "reinserted"},
    swapped_while_the_monitor_is_stalled: {"removed", "reinserted"},
    the_reader_stops_answering: {"removed"},
    pulled_while_pcscd_is_down: {"pcscd-lost"},
    pulled_while_pcscd_hangs: {"pcscd-lost"},
    monitor_killed_then_pulled: {"daemon-lost"},
    pulled_while_another_card_stays: {"removed"},
}
MUST_NOT_LOCK = (
    an_unrelated_card_pulled,
    a_reset_by_another_program,
    exclusive_use_by_another_program,
)
