"""The relay's hold on a local card."""

import threading
from unittest import mock

from handlerd.token.relay import _HeldCard


def test_connection_is_not_closed_under_a_running_command():
    connection, order = mock.Mock(), []
    card = _HeldCard(connection)
    closing = threading.Thread(target=card.close)

    def transmit(_):
        closing.start()
        closing.join(0.05)  # it would be over by now, if it did not have to wait
        order.append("answered")

    connection.transmit, connection.close = transmit, lambda: order.append("closed")
    card.transmit(b"")
    closing.join()
    assert order == ["answered", "closed"]
