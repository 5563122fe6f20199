"""Says why a login by PIN gave no Kerberos ticket."""

import os
import pwd
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from handlerd.config import Config
from handlerd.doctor import Finding, pam_stack
from handlerd.trust import certificates
from handlerd.trust.keyring.copies import Copies

_LOG = "journalctl -t handlerd-kinit"
_PLUGIN = "krb5/plugins/preauth/pkinit.so"
_START = "Getting initial credentials for"
# In kinit's trace, the most telling first. After each of them it tries for a password, in vain.
_CAUSES = (
    r"The card has not signed.*",
    r"(?<=Received error from KDC: )-\d+/(?!Additional pre-auth|Response too big).*",
    r"PKINIT (?:OpenSSL error|client could not|client found no ).*",
    r"(?<=pkinit \(1[67]\) \(real\) returned: )(?!0/).*",
    r"(?<=^kinit: ).*",
)


def tickets(account: pwd.struct_passwd, config: Config) -> Iterator[Finding]:
    if not pam_stack.has_option("kerberos"):
        return
    plugins = (p for lib in ("lib*", "lib/*") for p in Path("/usr").glob(f"{lib}/{_PLUGIN}"))
    if not (os.path.exists("/usr/bin/kinit") and any(plugins)):
        fix = "sudo apt install krb5-user krb5-pkinit"
        yield Finding("Kerberos", "failed", "kinit or its PKINIT plugin is missing.", fix)
        return
    for copy in Copies(account.pw_name, config).all() if os.geteuid() == 0 else ():
        if not certificates.suits_kerberos(certificates.parse(copy.der)):
            detail = f"Card {copy.card[:12]} can get no ticket, which needs an RSA certificate."
            yield Finding("Kerberos", "warning", detail, "Have it issued with an RSA key.")
    yield last_try(_trace(account))


def last_try(trace: str) -> Finding:
    last = trace[max(trace.rfind(_START), 0) :]
    if not last:
        fix = "Lock the screen, and type the PIN on the keyboard. A pinpad gives no ticket."
        return Finding("Kerberos", "warning", "No login has asked for a ticket yet.", fix)
    if "Decrypted AS reply" in last and not re.search(_CAUSES[-1], last, re.MULTILINE):
        return Finding("Kerberos", "ok", "The last login by PIN got a ticket.")
    causes = (re.search(pattern, last, re.MULTILINE) for pattern in _CAUSES)
    cause = next((found[0] for found in causes if found), "the KDC has not answered")
    if "Cannot read password" in cause:
        cause = "the KDC offers no PKINIT for this principal"
    fix = f"Check /etc/krb5.conf and the KDC. `{_LOG}` has the whole exchange."
    return Finding("Kerberos", "failed", f"The last login by PIN got no ticket: {cause}", fix)


def _trace(account: pwd.struct_passwd) -> str:
    if not shutil.which("journalctl"):
        return ""
    argv = [*_LOG.split(), f"_UID={account.pw_uid}", "--quiet", "--output=cat", "--lines=400"]
    return subprocess.run(argv, capture_output=True, check=False).stdout.decode(errors="replace")
