"""The station's settings: the certenroller.conf of NIST IR 7206, with a few more keys."""

import os
import re
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from handlerd.cards import keys, manager
from handlerd.cards.channel import Terms
from handlerd.config import Config
from handlerd.key_value_file import Properties

NAME = "certenroller.conf"
_AID_SIZES = range(5, 17)
_NAMES = (
    *("capFname", "cardManAid", "packageAid", "instanceAid", "secureChannel", *keys.NAMES),
    *("cacertFname", "cakeyFname", "serialFname", "crlFname", "crlUrl"),
)
TEMPLATE = f"""\
# The settings of `handlerd station`. A relative path starts from this file's directory.

# The converted applet. Without it, the station expects cards that have the applet already.
#capFname=enroller.cap

# The keys of the cards' card manager, from their vendor. Wrong ones can ruin a card.
# Cards for developers often have {keys.TEST_KEY.hex().upper()} for both.
#authKey=
#macKey=
secureChannel=yes

cacertFname=cacert.pem
cakeyFname=cakey.pem
serialFname=serial
crlFname=ca.crl
# Where you will publish the CRL. Certificates name it, and `handlerd refresh` fetches it.
#crlUrl=http://pki.example.com/ca.crl
"""


class Settings:
    def __init__(self, path: Path) -> None:
        self._file = file = Properties(path, _NAMES)
        self.path = path
        self.cap = self._path("capFname", "") if file.get("capFname") else None
        self.manager = file.hex("cardManAid", _AID_SIZES, manager.AID)
        self.package = file.hex("packageAid", _AID_SIZES) if file.get("packageAid") else None
        self.instance = file.hex("instanceAid", _AID_SIZES, Config.enroller_aid)
        self.keys = keys.parse(file) if file.get("authKey") or file.get("macKey") else None
        self._secure = file.choice("secureChannel", "yes", "no") == "yes"
        self.ca_certificate = self._path("cacertFname", "cacert.pem")
        self.ca_key = self._path("cakeyFname", "cakey.pem")
        self.serial = self._path("serialFname", "serial")
        self.crl = self._path("crlFname", "crl.pem")
        self.issued = path.parent / "issued"
        self.crl_url = file.get("crlUrl")
        if self.crl_url and not re.fullmatch(r"https?://[!-~]+", self.crl_url):
            raise file.error("crlUrl", "expected an address such as http://pki.example.com/ca.crl")

    def manager_terms(self) -> Terms:
        """Raises if no keys are set. Guessing them could lock the card."""
        if self.keys is None:
            raise self._file.error("authKey and macKey", "set them to the keys of your cards")
        return Terms(self.keys, protocol=None)

    def applet_terms(self) -> Terms | None:
        return self.manager_terms() if self._secure else None

    def _path(self, name: str, default: str) -> Path:
        """A Windows path is looked for beside this file, dropping its leading folders one by
        one."""
        text, here = os.fsdecode((self._file.get(name) or default).encode()), self.path.parent
        if "\\" not in text and not re.match(r"[A-Za-z]:/", text):
            return here / os.path.expanduser(text)
        parts = PureWindowsPath(text.replace("\\\\", "\\")).parts
        if not parts or parts[-1].endswith("\\"):
            raise self._file.error(name, "expected the name of a file")
        for start in range(parts[0].endswith("\\"), len(parts)):
            if found := _find(here, parts[start:]):
                return found
        return here / parts[-1]


def _find(directory: Path, parts: tuple[str, ...]) -> Path | None:
    """Whatever the case of its letters, as on Windows."""
    for part in parts:
        names = []
        with suppress(OSError):
            names = [
                name for name in [*os.listdir(directory), ".."] if name.lower() == part.lower()
            ]
        if not names:
            return None
        directory /= part if part in names else names[0]
    return directory
