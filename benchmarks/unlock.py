"""What a person waits for at a lock screen, through PAM, with a badge that takes its own time."""

import hashlib
import os
import statistics
import subprocess
import time
from pathlib import Path

from cryptography import x509

from benchmarks.rig import PEERS, Rig, new_rig, table
from handlerd.cards.card import Key
from handlerd.pcsc.context import Context
from handlerd.trust.certificates import to_der
from handlerd.virtual.pkcs15 import Entry, MyEid
from tests.support.cards import CA, PIN, Card, key_for
from tests.support.pam import Pam

_COMMAND, _VERIFY, _SIGN = 0.005, 0.05, 0.5  # seconds
_BIT_TIMES = 12  # for a byte
_SIGNING = (b"\0\x87", b"\0\x2a")
_OPENSC = next(Path("/usr/lib").glob("*/opensc-pkcs11.so"), "")
# A MyEID or PIV, baud, seconds of typing, rounds. In 12 s, pcscd powers down an unused card.
_CASES = (
    (False, 115_200, 1, 12),
    (False, 115_200, 12, 2),
    (False, 9_600, 1, 2),
    (True, 115_200, 1, 6),
)
_PEER_SETTINGS = """pam_pkcs11 {{
    use_pkcs11_module = opensc;
    pkcs11_module opensc {{
        module = {module};
        slot_num = 0;
        ca_dir = {cas};
        cert_policy = ca,signature;
    }}
    use_mappers = cn;
    mapper cn {{ module = internal; mapfile = "none"; }}
}}
"""


class Badge(Card):  # type: ignore[misc]
    """RSA-2048, a certificate of 1.6 kB, and short APDUs. With `myeid`, it needs OpenSC."""

    def __init__(self, baud: int, myeid: bool = False) -> None:
        filler = hashlib.shake_128().digest(1130)
        padding = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), filler)
        certificate = CA.issue("alice", key_for(Key.RSA_2048, "alice"), padding)
        super().__init__(key_type=Key.RSA_2048, certificate=certificate, yubikey=False)
        if myeid:
            self.attach(MyEid(Entry(self.key, to_der(certificate)), pin=PIN), t0=False)
        self._baud = baud
        self.busy_until = 0.0

    def transmit(self, apdu: bytes) -> bytes:
        start = time.perf_counter()
        response: bytes = super().transmit(apdu)
        seconds = _COMMAND + len(apdu + response) * _BIT_TIMES / self._baud
        seconds += _VERIFY * (apdu[1] == 0x20 and len(apdu) > 5) + _SIGN * (apdu[:2] in _SIGNING)
        self.busy_until = start + seconds
        time.sleep(max(self.busy_until - time.perf_counter(), 0))
        return response


def unlock() -> str:
    rows = []
    for myeid, baud, typing, rounds in _CASES:
        runs: dict[str, list[tuple[float, float, int]]] = {"pam_pkcs11": [], "handlerd": []}
        for name in [*runs] * 2:  # in turns, so that a busy spell of the machine hits both
            with new_rig(logging_locks=True) as rig:
                badge, stack = Badge(baud, myeid), "auth required {module}\n"
                rig.configure(f"[cards.pkcs11]\nmodules = ['{_OPENSC}']\n" * myeid)
                rig.store.add("alice", "pkcs11" if myeid else "piv", badge.certificate, False)
                rig.start_all()
                if name == "pam_pkcs11":
                    rig.kill("daemon")
                    stack = _peer_stack(rig.directory)
                _once(rig, badge, stack, 0)  # so that everything is loaded
                runs[name] += [_once(rig, badge, stack, typing) for _ in range(rounds)]
        peer, ours = ([*map(statistics.median, zip(*run, strict=True))] for run in runs.values())
        prompt = [f"{peer[0]:.0f} ms", f"{ours[0]:.0f} ms", f"{ours[0] / peer[0]:.2f}"]
        enter = [f"{figures[1]:.0f} ms, {figures[2]:.0f} APDUs" for figures in (peer, ours)]
        card = "MyEID through OpenSC" if myeid else f"{baud:,} baud"
        rows += [[f"Insertion to prompt, {card}", *prompt]] * (typing == 1)
        rows.append([f"Enter to open after {typing} s, {card}", *enter, f"{ours[1] / peer[1]:.2f}"])
    return table(["", "pam_pkcs11", "handlerd", "Ratio"], *rows)


def _peer_stack(directory: Path) -> str:
    (cas := directory / "cas").mkdir()
    (cas / "ca.pem").write_bytes(CA.pem)
    subprocess.run(["openssl", "rehash", cas], check=True)
    (settings := directory / "peer.conf").write_text(_PEER_SETTINGS.format(module=_OPENSC, cas=cas))
    os.environ["XDG_CACHE_HOME"] = str(directory)  # OpenSC may keep a copy of the certificate
    peer = next(PEERS.parents[1].rglob("pam_pkcs11.so"))
    return f"auth required {peer} config_file={settings}\n"


def _once(rig: Rig, badge: Badge, stack: str, typing: float) -> tuple[float, float, int]:
    """PAM starts as soon as pcscd has the card. Gives both times, and the APDUs after Enter."""
    pam = Pam()
    with Context() as context:
        start = time.perf_counter()
        rig.insert(badge, wait=False)
        while not context.cards():
            time.sleep(0.001)
    talk = pam(stack=stack).expect("PIN")
    prompt = time.perf_counter() - start
    time.sleep(typing)
    while time.perf_counter() < badge.busy_until + 0.5:
        time.sleep(0.05)
    badge.commands.clear()
    start = time.perf_counter()
    if talk.answer("PIN", PIN).code != "SUCCESS":
        raise SystemExit(talk.shown)
    enter = time.perf_counter() - start
    rig.pull()
    return prompt * 1000, enter * 1000, len(badge.commands)
