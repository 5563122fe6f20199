"""An icon with a menu in the desktop's tray: a StatusNotifierItem and its com.canonical.dbusmenu.

GNOME has no tray. There, the extension reads this same item and shows it in the top bar.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd.bus import PROPERTIES
from handlerd.bus.connection import Connection, bus_method
from handlerd.bus.follower import watch_owner

NAME = "org.handlerd.Indicator"
_WATCHER, _ITEM = "org.kde.StatusNotifierWatcher", "org.kde.StatusNotifierItem"
_MENU = "com.canonical.dbusmenu"
_ITEM_PATH, _MENU_PATH = "/StatusNotifierItem", "/Menu"
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


@dataclass(frozen=True)
class Look:
    status: str = "Passive"  # which hides it; or "Active", or "NeedsAttention"
    icon: str = ""
    text: str = ""
    choices: tuple[tuple[int, str], ...] = ()  # the number of each is 2 or more


class Tray:
    def __init__(self, connection: Connection, on_choice: Callable[[int], None]) -> None:
        self._connection, self._on_choice = connection, on_choice
        self._look, self._revision = Look(), 1

    async def start(self) -> None:
        def register(owner: str) -> None:
            if owner:
                where = owner, "/StatusNotifierWatcher", _WATCHER, "RegisterStatusNotifierItem"
                self._connection.send(Message(*where, signature="s", body=[NAME]))

        self._connection.on_call = self._on_call
        await self._connection.call(bus_method("RequestName", "su", NAME, 0))
        await watch_owner(self._connection, _WATCHER, "", register)

    def show(self, look: Look) -> None:
        if look == self._look:
            return
        self._look, self._revision = look, self._revision + 1
        signals = [Message.new_signal(_ITEM_PATH, _ITEM, f"New{n}") for n in ("Icon", "ToolTip")]
        signals.append(Message.new_signal(_ITEM_PATH, _ITEM, "NewStatus", "s", [look.status]))
        changed = "LayoutUpdated", "ui", [self._revision, 0]
        for signal in (*signals, Message.new_signal(_MENU_PATH, _MENU, *changed)):
            self._connection.send(signal)

    def _on_call(self, call: Message) -> None:
        if reply := self._answer(call):
            self._connection.reply(call, reply[0], reply[1:])
        else:
            self._connection.answer_peer(call)

    def _answer(self, call: Message) -> tuple[Any, ...] | None:
        properties = self._properties(call.path) if call.interface == PROPERTIES else {}
        match call.member, call.body:
            case "GetAll", _:
                return "a{sv}", properties
            case "Get", [_, str(name)] if name in properties:
                return "v", properties[name]
            case "GetLayout", [int(parent), *_]:
                entries = self._entries()
                below = [Variant("(ia{sv}av)", [n, entries[n], []]) for n in entries if n]
                layout = [parent, entries.get(parent, {}), [] if parent else below]
                return "u(ia{sv}av)", self._revision, layout
            case "GetGroupProperties", [list(wanted), *_]:
                entries = self._entries()
                return "a(ia{sv})", [[n, entries[n]] for n in entries if n in wanted or not wanted]
            case "Event", [int(number), str(kind), *_]:
                self._on_event(number, kind)
                return ("",)
            case "EventGroup", [list(events)]:
                for number, kind, *_ in events:
                    self._on_event(number, kind)
                return "ai", []
            case "AboutToShow", _:
                return "b", False
        return None

    def _on_event(self, number: int, kind: str) -> None:
        if kind == "clicked" and number in dict(self._look.choices):
            self._on_choice(number)

    def _properties(self, path: str) -> dict[str, Variant]:
        if path == _MENU_PATH:
            return {"Version": Variant("u", 3), "Status": Variant("s", "normal")}
        look = self._look
        texts = {"Category": "Hardware", "Id": "handlerd", "Title": "handlerd"}
        texts |= {"Status": look.status, "IconName": look.icon, "AttentionIconName": look.icon}
        tip = [look.icon, [], "handlerd", look.text.translate(_ENTITIES)]  # it may have markup
        return {name: Variant("s", text) for name, text in texts.items()} | {
            "ToolTip": Variant("(sa(iiay)ss)", tip),
            "ItemIsMenu": Variant("b", True),
            "Menu": Variant("o", _MENU_PATH),
        }

    def _entries(self) -> dict[int, dict[str, Variant]]:
        entries = {0: {"children-display": Variant("s", "submenu")}}
        for number, text in ((1, self._look.text), *self._look.choices):
            label = Variant("s", text.replace("_", "__"))  # one alone would mark a shortcut
            entries[number] = {"label": label, "enabled": Variant("b", number != 1)}
        return entries
