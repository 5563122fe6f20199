"""Asks polkit whether a caller may do something."""

from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd.bus.connection import BusError, Connection
from handlerd.errors import Failure, Refusal

_NAME = "org.freedesktop.PolicyKit1"
_MAY_ASK_THE_PERSON = 1
SECONDS = 120.0


async def check(connection: Connection, caller: str, action: str) -> None:
    subject = ["system-bus-name", {"name": Variant("s", caller)}]
    question = Message(
        _NAME,
        "/org/freedesktop/PolicyKit1/Authority",
        f"{_NAME}.Authority",
        "CheckAuthorization",
        signature="(sa{sv})sa{ss}us",
        body=[subject, action, {}, _MAY_ASK_THE_PERSON, ""],
    )
    try:
        ((allowed, _, _),) = await connection.call(question, SECONDS)
    except BusError:
        raise Refusal(Failure.PERMISSION_DENIED, "polkit does not answer. Use sudo.") from None
    if not allowed:
        raise Refusal(Failure.PERMISSION_DENIED, "That needs an administrator's permission.")
