"""What a policy level can require."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mechanism:
    """A card, perhaps only in some readers or of one profile. With `account`, a handler."""

    name: str
    reader: str = ""
    profile: str = ""
    account: str = ""

    def matches(self, reader: str, profile: str) -> bool:
        in_reader = self.reader.lower() in reader.lower()
        return not self.account and in_reader and self.profile in ("", profile)

    @property
    def narrowness(self) -> int:
        return 2 * bool(self.reader) + bool(self.profile)


CARD = Mechanism("card")
Ladder = tuple[tuple[Mechanism, ...], ...]  # what each level adds, from level 1 up
