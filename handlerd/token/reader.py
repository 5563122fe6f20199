"""The reader inside a token: one slot, perhaps a keypad, and an answer to each wire function."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

from handlerd.errors import Refusal
from handlerd.pcsc import part10
from handlerd.pcsc.features import Features
from handlerd.pcsc.part10 import Feature, Outcome, Property, Validation
from handlerd.token import pin_request, wire
from handlerd.token.keypad import Keypad
from handlerd.token.pin_request import BadRequest, PinRequest
from handlerd.token.wire import Code, Function
from handlerd.virtual.vpcd import Card

_FEATURE_CODES = 0x42330000
_CAN_VERIFY_PIN = 0x42000002  # the tag with which NIST IR 7206 asks for a keypad
_SIZES = {
    Property.LCD_LAYOUT: 2,
    Property.MAX_APDU_DATA: 4,
    Property.VENDOR: 2,
    Property.PRODUCT: 2,
}
_Parser = Callable[[bytes], PinRequest]
_PARSERS: dict[Feature, _Parser | None] = {
    **dict.fromkeys((Feature.VERIFY_PIN_START, Feature.VERIFY_PIN_DIRECT), pin_request.to_verify),
    **dict.fromkeys((Feature.MODIFY_PIN_START, Feature.MODIFY_PIN_DIRECT), pin_request.to_modify),
    **dict.fromkeys((Feature.VERIFY_PIN_FINISH, Feature.MODIFY_PIN_FINISH, Feature.ABORT)),
    **dict.fromkeys((Feature.GET_KEY_PRESSED, Feature.IFD_PIN_PROPERTIES)),
}
_OF_A_PAD = Property.LCD_LAYOUT, Property.VALIDATION, Property.MIN_PIN_SIZE, Property.MAX_PIN_SIZE


@runtime_checkable
class InReader(Protocol):
    """A card in a real reader."""

    pinpad: Features | None


class _Failed(Exception):
    """Ends a request with this response code."""


class Reader:
    """`insert` and `pull` are for any thread; requests come from one at a time."""

    def __init__(self, keypad: Keypad | None = None, max_apdu_data: int = 0x4000) -> None:
        self.keypad = keypad
        self.on_change: Callable[[], None] = lambda: None
        self.slot: tuple[Card | None, int] = None, 0  # with the count of its changes
        self.properties = {Property.MAX_APDU_DATA: max_apdu_data}
        self.features: dict[Feature, Callable[[bytes], bytes]] = {
            Feature.GET_TLV_PROPERTIES: lambda _: _describe(self.properties)
        }
        self._powered: int | None = None  # the count of the card that the host has powered up
        self._changing = threading.Lock()
        if keypad:
            self._add_keypad(keypad)

    def insert(self, card: Card | None) -> None:
        with self._changing:
            self.slot = card, (self.slot[1] + 1) % (1 << 32)
        self.on_change()
        if self.keypad:
            self.keypad.abort()

    def pull(self) -> None:
        self.insert(None)

    def slot_event(self) -> bytes:
        card, count = self.slot
        code = Code.PRESENT if card else Code.NOT_PRESENT
        return wire.encode(wire.REPLIES, Function.SLOT_EVENTS, code, count)

    def answer(self, function: Function, values: list[Any]) -> bytes:
        """The whole reply to a request."""
        layout, code, data = wire.REPLIES[function], Code.SUCCESS, b""
        try:
            data = self._perform(function, *values[1:])
            if "V" in layout and len(data) > values[-1]:
                code, data = Code.INSUFFICIENT_BUFFER, b""
        except _Failed as failure:
            code = failure.args[0]
        except Refusal:  # from a real card's reader
            code = Code.COMMUNICATION_ERROR
        header = values[1:3] if function is Function.TRANSMIT else []
        return wire.encode(wire.REPLIES, function, *[code, data, *header][: len(layout)])

    def _perform(self, function: Function, *arguments: Any) -> bytes:
        request: list[Any] = [function, *arguments]
        match request:
            case (Function.PRESENCE,):
                raise _Failed(Code.PRESENT if self.slot[0] else Code.NOT_PRESENT)
            case Function.GET_CAPABILITIES, tag, _ if tag == _CAN_VERIFY_PIN:
                return bytes([bool(self.keypad)])
            case Function.GET_CAPABILITIES | Function.SET_CAPABILITIES, *_:
                raise _Failed(Code.UNKNOWN_TAG)
            case (Function.CLOSE_CHANNEL,):
                self._power(Code.POWER_DOWN)
            case Function.POWER, action, _:
                return self._power(action)
            case Function.TRANSMIT, _, _, command, _:
                return self._transmit(command)
            case Function.CONTROL, code, data, _:
                return self._control(code, data)
            case Function.OLD_CONTROL, data, _:
                status = self._direct(pin_request.from_old_control, data)
                return {b"\x90\x00": b"", Outcome.CANCELLED.to_bytes(2): b"\0"}.get(status, status)
        return b""

    def _power(self, action: int) -> bytes:
        (card, count), self._powered = self.slot, None
        if action not in (Code.POWER_UP, Code.POWER_DOWN, Code.RESET):
            raise _Failed(Code.NOT_SUPPORTED)
        if card:
            card.reset()
        if action == Code.POWER_DOWN:
            return b""
        if not card:
            raise _Failed(Code.NOT_PRESENT)
        self._powered = count
        return card.atr

    def _transmit(self, command: bytes) -> bytes:
        card, count = self.slot
        if not card or count != self._powered:  # what was meant for one card never reaches the next
            raise _Failed(Code.NOT_PRESENT)
        return card.transmit(command)

    def _control(self, code: int, data: bytes) -> bytes:
        features = self._features()
        if code == part10.GET_FEATURES:
            return b"".join(
                bytes([feature, 4]) + (_FEATURE_CODES + feature).to_bytes(4) for feature in features
            )
        if code - _FEATURE_CODES not in features:
            raise _Failed(Code.NOT_SUPPORTED)
        return features[Feature(code - _FEATURE_CODES)](data)

    def _features(self) -> dict[Feature, Callable[[bytes], bytes]]:
        """The pinpad of a real reader comes before our keypad, which it may not even allow."""
        if not isinstance(card := self.slot[0], InReader) or not (pad := card.pinpad):
            return self.features
        known = {tag: pad.properties[tag] for tag in _OF_A_PAD if tag in pad.properties}
        offered: dict[Feature, Callable[[bytes], bytes]] = {
            feature: partial(_pass_on, pad, feature) for feature in _PARSERS if pad.has(feature)
        }
        return offered | {Feature.GET_TLV_PROPERTIES: lambda _: _describe(self.properties | known)}

    # The keypad.

    def _add_keypad(self, keypad: Keypad) -> None:
        def abort(_: bytes) -> bytes:
            keypad.abort()
            keypad.finish()
            return Outcome.ABORTED.to_bytes(2)

        one_line_of_32, any_validation = 0x0120, ~Validation(0)
        self.properties |= {Property.MIN_PIN_SIZE: 4, Property.MAX_PIN_SIZE: 16}
        self.features |= {
            Feature.VERIFY_PIN_START: partial(self._start, pin_request.to_verify),
            Feature.VERIFY_PIN_FINISH: self._finish,
            Feature.MODIFY_PIN_START: partial(self._start, pin_request.to_modify),
            Feature.MODIFY_PIN_FINISH: self._finish,
            Feature.GET_KEY_PRESSED: lambda _: bytes([keypad.next_key()]),
            Feature.VERIFY_PIN_DIRECT: partial(self._direct, pin_request.to_verify),
            Feature.MODIFY_PIN_DIRECT: partial(self._direct, pin_request.to_modify),
            Feature.IFD_PIN_PROPERTIES: lambda _: part10.PIN_PROPERTIES.pack(
                one_line_of_32, any_validation, 0
            ),
            Feature.ABORT: abort,
        }

    def _direct(self, parse: _Parser, data: bytes) -> bytes:
        return self._start(parse, data) or self._finish(b"")

    def _start(self, parse: _Parser, data: bytes) -> bytes:
        if not self.keypad:
            raise _Failed(Code.NOT_SUPPORTED)
        try:
            self.keypad.start(parse(data))
        except BadRequest:
            return Outcome.BAD_PARAMETER.to_bytes(2)
        return b""

    def _finish(self, _: bytes) -> bytes:
        assert self.keypad
        result = self.keypad.finish()
        return result.to_bytes(2) if isinstance(result, Outcome) else self._transmit(result)[-2:]


def _describe(properties: dict[Property, int]) -> bytes:
    return b"".join(
        bytes([tag, size := _SIZES.get(tag, 1)]) + (value % 256**size).to_bytes(size, "little")
        for tag, value in properties.items()
    )


def _pass_on(pad: Features, feature: Feature, data: bytes) -> bytes:
    """Only what our own keypad would accept."""
    try:
        if parse := _PARSERS[feature]:
            parse(data)
    except BadRequest:
        return Outcome.BAD_PARAMETER.to_bytes(2)
    return pad.use(feature, data)
