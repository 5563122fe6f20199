"""Stand-ins for logind and for a desktop's services, for `handlerd session` to talk to."""

import os
from unittest import mock

from dbus_next import Message, MessageType, Variant

from handlerd.demo.stack import HANDLERD, wait_for
from tests.support.peer import BUS, PROPERTIES, Peer

LOGIND = "org.freedesktop.login1"
SESSION_PATH = "/org/freedesktop/login1/session/c1"
SAVER = "org.xfce.ScreenSaver"


class Service(Peer):
    """It notes each call, and answers with `replies[member]`: (signature, body...) or an error."""

    def __init__(self, names, replies):
        self.calls, self.replies = [], replies
        super().__init__()
        for name in names:
            self.call("RequestName", "su", name, 0, **BUS)

    def _collect(self, message):
        if message.message_type is not MessageType.METHOD_CALL:
            return None
        reply = self.replies.get(message.member, ("",))
        self.calls.append((message.member, *message.body))
        if isinstance(reply, str):
            return Message.new_error(message, reply, "No.")
        return Message.new_method_return(message, reply[0], list(reply[1:]))

    def emit(self, path, interface, member, signature="", *body):
        signal = Message.new_signal(path, interface, member, signature, list(body))
        self._loop.call_soon_threadsafe(self.bus.send, signal)
        self.call("GetId", **BUS)  # so the bus has passed the signal on

    def got(self, member):
        return [call[1:] for call in self.calls if call[0] == member]


class Desktop:
    """Alice's session, with a session bus of its own."""

    def __init__(self, desk, name="xfce"):
        self._desk, self._name = desk, name
        self._address = f"unix:path={desk.directory}/session-bus"
        config = f"--config-file={desk.directory}/bus.conf"
        argv = ["dbus-daemon", "--nofork", config, f"--address={self._address}", "--print-address"]
        desk.start("session-bus", argv, lambda: "unix:" in desk.log("session-bus"))
        desk.start("leader", ["sleep", "infinity"], lambda: True)
        texts = {"Id": "c1", "Name": "alice", "Desktop": name}
        session = {key: Variant("s", text) for key, text in texts.items()} | {
            "Leader": Variant("u", desk.processes["leader"].pid),
            "Active": Variant("b", True),
            "LockedHint": Variant("b", False),
        }
        replies = {"GetAll": ("a{sv}", session), "GetSession": ("o", SESSION_PATH)}
        self.logind = Service([LOGIND], replies | {"ListSessions": ("a(susso)", [])})
        with mock.patch.dict(os.environ, DBUS_SYSTEM_BUS_ADDRESS=self._address):
            self.services = Service(
                [SAVER, "org.xfce.Xfconf", "org.freedesktop.Notifications", "org.gnome.Shell"],
                {
                    "GetActive": ("b", False),
                    "GetProperty": "org.xfce.Xfconf.Error.PropertyNotFound",
                    "GetCapabilities": ("as", ["body-markup"]),
                    "Notify": ("u", 1),
                    "EnableExtension": ("b", True),
                },
            )
        desk.peers += [self.logind, self.services]

    def start(self):
        desk = self._desk
        variables = [
            f"DBUS_SESSION_BUS_ADDRESS={self._address}",
            f"XDG_CURRENT_DESKTOP={self._name}",
            f"XDG_STATE_HOME={desk.directory}/home",
        ]
        argv = ["env", *variables, *HANDLERD, "session"]
        desk.start("session", argv, lambda: "following the daemon" in desk.log("session"))
        return desk.processes["session"]

    def lock(self):
        self.logind.emit(SESSION_PATH, f"{LOGIND}.Session", "Lock")

    def change(self, **flags):
        changed = {name: Variant("b", value) for name, value in flags.items()}
        self.logind.replies["GetAll"][1].update(changed)  # as logind's later answers would
        body = f"{LOGIND}.Session", changed, []
        self.logind.emit(SESSION_PATH, PROPERTIES, "PropertiesChanged", "sa{sv}as", *body)

    def saver(self, active):
        self.services.emit("/org/xfce/ScreenSaver", SAVER, "ActiveChanged", "b", active)

    @property
    def hints(self):
        return [locked for (locked,) in self.logind.got("SetLockedHint")]

    def notifications(self, count):
        """The title and the text of each, once there are that many."""
        wait_for(lambda: len(self.services.got("Notify")) >= count, "a notification")
        return [call[3:5] for call in self.services.got("Notify")]
