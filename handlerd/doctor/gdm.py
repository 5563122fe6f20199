"""Checks that gdm's login screen does not switch to a PAM service that leaves handlerd out.

GNOME Shell uses gdm-smartcard in place of gdm-password as soon as a module that is registered
with p11-kit sees a token (js/gdm/util.js in gnome-shell).
"""

import re
from collections.abc import Iterator
from pathlib import Path

from handlerd.doctor import Finding, pam_stack

_SERVICE = "gdm-smartcard"
_MODULES = ("usr/share/p11-kit/modules", "etc/pkcs11/modules")
_WITHOUT_READERS = ("p11-kit-trust", "gnome-keyring")
_GREETER = "etc/gdm3/greeter.dconf-defaults"
_SETTING = "enable-smartcard-authentication"


def smartcard_service(root: Path = Path("/")) -> Iterator[Finding]:
    directory = root / "etc/pam.d"
    found = (path.stem for place in _MODULES for path in (root / place).glob("*.module"))
    modules = sorted(set(found).difference(_WITHOUT_READERS))
    greeter = pam_stack.read(root / _GREETER)
    if (
        modules
        and (directory / _SERVICE).exists()
        and not pam_stack.has_module(_SERVICE, directory)
        and not re.search(rf"^\s*{_SETTING}\s*=\s*false", greeter, re.MULTILINE)
    ):
        detail = (
            f"Once {modules[0]} sees a card, gdm's login screen switches to {_SERVICE}, "
            "which does not use handlerd."
        )
        fix = (
            f"Set {_SETTING}=false under [org/gnome/login-screen] in /{_GREETER}, "
            "then restart the computer."
        )
        yield Finding("gdm", "warning", detail, fix)
