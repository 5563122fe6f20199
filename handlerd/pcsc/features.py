"""What a reader says that it can do (PC/SC part 10), and its commands other than the pinpad's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.pcsc import part10
from handlerd.pcsc.part10 import Feature, Property

_DEFAULTS = {Property.LCD_LAYOUT: 0, Property.VALIDATION: 0x07, Property.TIMEOUT_2: 0}


@contextmanager
def _unless_unsupported() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        if refusal.failure is not Failure.CARD_ERROR:
            raise


class Features:
    """A reader that gives no answer or a malformed one has no features. A busy one raises."""

    def __init__(self, control: Callable[[int, bytes], bytes]) -> None:
        self._control = control
        self._codes: dict[int, int] = {}
        self.properties: dict[int, int] = dict(_DEFAULTS.items())
        with _unless_unsupported():
            listed = part10.fields(control(part10.GET_FEATURES, b""))
            self._codes = {tag: int.from_bytes(c) for tag, c in listed.items() if len(c) == 4}
        with _unless_unsupported():
            if len(answer := self.use(Feature.IFD_PIN_PROPERTIES)) >= part10.PIN_PROPERTIES.size:
                # An old layout has two more fields after the first.
                values = part10.PIN_PROPERTIES.unpack(answer[:2] + answer[-2:])
                self.properties.update(zip(_DEFAULTS, values, strict=True))
        with _unless_unsupported():
            for tag, value in part10.fields(self.use(Feature.GET_TLV_PROPERTIES)).items():
                if tag in set(Property) and 1 <= len(value) <= 4:
                    self.properties[tag] = int.from_bytes(value, "little")

    def has(self, *wanted: Feature) -> bool:
        return self._codes.keys() >= set(wanted)

    @property
    def names(self) -> list[str]:
        known = {feature.value: feature.name.lower() for feature in Feature}
        return [known.get(tag, f"0x{tag:02X}") for tag in sorted(self._codes)]

    @property
    def usb_id(self) -> str:
        """As lsusb writes it; empty if the reader does not say."""
        vendor, product = (self.properties.get(p) for p in (Property.VENDOR, Property.PRODUCT))
        return "" if vendor is None or product is None else f"{vendor:04x}:{product:04x}"

    @property
    def max_apdu_data(self) -> int:
        """0 for short APDUs only, which is also what the reserved values are taken for."""
        size = self.properties.get(Property.MAX_APDU_DATA, 0)
        return size if 256 < size <= 0x10000 else 0

    def use(self, feature: Feature, data: bytes = b"") -> bytes:
        if feature not in self._codes:
            raise Refusal(Failure.CARD_ERROR, f"The reader has no {feature.name.lower()}.")
        return self._control(self._codes[feature], data)

    def check_is(self, usb_id: str) -> None:
        if not usb_id or usb_id.lower() != self.usb_id:
            actual = f"is {self.usb_id}" if self.usb_id else "does not tell its USB ids"
            raise bad_setup(f"The reader {actual}, so it gets no escape meant for {usb_id}.")

    def escape(self, usb_id: str, data: bytes) -> bytes:
        """The same bytes may read one reader's version and erase another's firmware."""
        self.check_is(usb_id)
        return self.use(Feature.CCID_ESC_COMMAND, data)

    def mct_universal(self, source: int, destination: int, command: bytes) -> bytes:
        head = part10.MCT.pack(source, destination, len(command))
        answer = self.use(Feature.MCT_UNIVERSAL, head + command)
        body = answer[part10.MCT.size :]
        if len(answer) < part10.MCT.size or len(body) < (size := part10.MCT.unpack_from(answer)[2]):
            raise Refusal(Failure.CARD_ERROR, "The reader's answer is cut short.")
        return body[:size]
