"""The desktop's services on the session bus: screensavers, notifications and GNOME Shell."""

from collections.abc import Callable
from typing import Any

from dbus_next.constants import MessageFlag
from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import watch_owner

XFCE = "org.xfce.ScreenSaver"
CINNAMON = "org.cinnamon.ScreenSaver"
_NOTIFICATIONS = "org.freedesktop.Notifications"
_NORMAL, _CRITICAL = 1, 2
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def _method(name: str, member: str, signature: str = "", *body: object) -> Message:
    """Each of these services has its name as its path and as its interface."""
    path = "/" + name.replace(".", "/")
    return Message(name, path, name, member, signature=signature, body=list(body))


def tell_saver(connection: Connection, name: str, member: str) -> None:
    """A screensaver that is not running is not started."""
    message = _method(name, member)
    if (name, member) == (CINNAMON, "Lock"):
        message = _method(name, member, "s", "")  # the text to show
    message.flags = MessageFlag.NO_AUTOSTART | MessageFlag.NO_REPLY_EXPECTED
    connection.send(message)


async def follow_saver(connection: Connection, name: str, tell: Callable[[bool], None]) -> None:
    """`tell` gets whether the screensaver is active. One that has exited is not."""

    def on_reply(result: list[Any] | BusError) -> None:
        tell(result == [True])

    def on_owner(owner: str) -> None:
        tell(False)
        if owner:
            message = _method(name, "GetActive")
            message.destination = owner
            connection.request(message, on_reply)

    def on_signal(signal: Message) -> None:
        if (signal.interface, signal.member) == (name, "ActiveChanged"):
            on_reply(signal.body)

    await watch_owner(connection, name, "member='ActiveChanged'", on_owner, on_signal)


async def xfce_may_lock(connection: Connection) -> bool:
    message = _method("org.xfce.Xfconf", "GetProperty", "ss", "xfce4-screensaver", "/lock/enabled")
    try:
        (enabled,) = await connection.call(message)
    except BusError as error:
        return error.name == "org.xfce.Xfconf.Error.PropertyNotFound"  # the default is true
    return enabled.value is True


async def notify(
    connection: Connection, title: str, text: str, urgent: bool, lasting: bool = False
) -> None:
    (capabilities,) = await connection.call(_method(_NOTIFICATIONS, "GetCapabilities"))
    if "body-markup" in capabilities:
        text = text.translate(_ENTITIES)
    hints = {"urgency": Variant("y", _CRITICAL if urgent else _NORMAL)}
    seconds = 0 if lasting else -1  # until it is closed, or as long as the desktop likes
    body: list[object] = ["handlerd", 0, "dialog-warning", title, text, [], hints, seconds]
    await connection.call(_method(_NOTIFICATIONS, "Notify", "susssasa{sv}i", *body))


async def enable_extension(connection: Connection, uuid: str) -> bool:
    """False if GNOME Shell has not loaded an extension of that name."""
    message = _method("org.gnome.Shell", "EnableExtension", "s", uuid)
    message.interface = "org.gnome.Shell.Extensions"
    return await connection.call(message) == [True]
