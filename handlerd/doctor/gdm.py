"""Checks that gdm's login screen does not switch to a PAM service that leaves handlerd out.

GNOME Shell uses gdm-smartcard in place of gdm-password as soon as gsd-smartcard sees a token
(js/gdm/util.js in gnome-shell). That takes its modules from p11-kit, or on Debian 12 from NSS.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from handlerd.doctor import Finding, pam_stack

_SERVICE = "gdm-smartcard"
_MODULES = ("usr/share/p11-kit/modules", "etc/pkcs11/modules")
_WITHOUT_READERS = ("p11-kit-trust", "gnome-keyring", "libnssckbi")
_WATCHER, _NSS = "usr/libexec/gsd-smartcard", "etc/pki/nssdb"
_GREETER = "etc/gdm3/greeter.dconf-defaults"
_SETTING = "enable-smartcard-authentication"


def _modules(root: Path) -> list[str]:
    if _NSS in pam_stack.read(root / _WATCHER):
        listed = pam_stack.read(root / _NSS / "pkcs11.txt")
        found = {Path(path).stem for path in re.findall(r"^library=(.+)", listed, re.MULTILINE)}
    else:
        found = {path.stem for place in _MODULES for path in (root / place).glob("*.module")}
    return sorted(found.difference(_WITHOUT_READERS))


def smartcard_service(root: Path = Path("/")) -> Iterator[Finding]:
    directory = root / "etc/pam.d"
    modules = _modules(root)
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
