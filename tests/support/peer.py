"""A D-Bus client that shares no code with handlerd's own."""

import asyncio
import threading

from dbus_next import BusType, Message, MessageType, Variant
from dbus_next.aio import MessageBus

from handlerd.demo.stack import wait_for
from handlerd.errors import Refusal

NAME = "org.handlerd.Handler1"
PATH = "/org/handlerd/Handler1"
BUS = {
    "destination": "org.freedesktop.DBus",
    "path": "/org/freedesktop/DBus",
    "interface": "org.freedesktop.DBus",
}
PROPERTIES = "org.freedesktop.DBus.Properties"


class Peer:
    def __init__(self):
        self.messages = []  # every signal from the service's path
        self.unheard = {"LevelChanged", "OpenPgpInterrupted"}
        self._expected = 0
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.bus = self._submit(self._connect()).result()
        self.call("AddMatch", "s", f"type='signal',path='{PATH}'", **BUS)

    async def _connect(self):
        bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
        bus.add_message_handler(self._collect)
        return bus

    def _collect(self, message):
        if message.message_type is MessageType.SIGNAL and message.path == PATH:
            self.messages.append(message)

    @property
    def interruptions(self):
        return [message for message in self.messages if message.member == "OpenPgpInterrupted"]

    def _submit(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def close(self):
        async def disconnect():
            if self.bus.connected:
                self.bus.disconnect()
            await asyncio.gather(self.bus.wait_for_disconnect(), return_exceptions=True)

        if self._loop.is_running():
            self._submit(disconnect()).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            wait_for(lambda: not self._loop.is_running(), "the peer to stop")

    def send(self, message):
        """A future of the reply message."""
        return self._submit(self.bus.call(message))

    def start(self, member, signature="", *body, **where):
        """A future of the result: None, the value, or the last part of the error's name."""
        where = {"destination": NAME, "path": PATH, "interface": NAME} | where

        async def call():
            reply = await self.bus.call(
                Message(member=member, signature=signature, body=list(body), **where)
            )
            if reply.message_type is MessageType.ERROR:
                self.error_text = reply.body[0]
                return reply.error_name.rpartition(".")[2]
            return reply.body[0] if reply.body else None

        return self._submit(call())

    def call(self, *arguments, **where):
        return self.start(*arguments, **where).result(60)

    def authenticate(self, pin, user="alice"):
        return self.call("Authenticate", "ss", user, pin)

    def login(self, user="alice", wait=False, level=None):
        options = {"wait": Variant("b", wait)} | ({"level": Variant("u", level)} if level else {})
        return self.start("Login", "sa{sv}", user, options)

    def is_authenticated(self, user="alice"):
        return self.call("IsAuthenticated", "s", user)

    def get(self, name):
        return self.call("Get", "ss", NAME, name, interface=PROPERTIES).value

    @property
    def signals(self):
        """Our interface's signals since the last `expect`. A prompt's text is left out."""
        ours = [m for m in self.messages if m.interface == NAME and m.member not in self.unheard][
            self._expected :
        ]
        return [(m.member, *(m.body[::2] if m.member == "Prompt" else m.body)) for m in ours]

    def forget(self):
        self.messages.clear()
        self._expected = 0

    def expect(self, *signals):
        """Wait for exactly these signals to be the next ones."""
        try:
            wait_for(lambda: len(self.signals) >= len(signals), "signals")
        except Refusal:
            assert self.signals == list(signals)
        assert self.signals[: len(signals)] == list(signals)
        self._expected += len(signals)
