"""Logins while `handlerd refresh` fetches a CRL of 30 MiB."""

import subprocess
import time

from cryptography import x509

from benchmarks.rig import Rig, milliseconds, new_rig, table
from handlerd.demo.stack import HANDLERD
from tests.support.cards import CA, PIN, Card
from tests.support.pki import Web, crl

_ENTRIES = 900_000


def refresh() -> str:
    on_hold = Card(owner="colleague").certificate
    with new_rig() as rig, Web() as web:
        rig.configure(f'[trust]\ncrl_urls = ["{web.url}/ca.crl"]\n')
        rig.start_monitor()
        rows = []
        for name, revoked, reason, result in (
            ("The first, with one hold", on_hold, x509.ReasonFlags.certificate_hold, None),
            ("The next, with one hold", on_hold, x509.ReasonFlags.certificate_hold, None),
            ("One that revokes the card", rig.card.certificate, None, "Revoked"),
        ):
            data = web.pages["/ca.crl"] = crl(CA, revoked, reason=reason, filler=_ENTRIES)
            seconds, slowest = _log_in_during_a_refresh(rig)
            rig.authenticate(result)
            size = f"{len(data) / (1 << 20):.0f} MiB"
            rows.append([name, size, f"{seconds:.1f} s", f"{slowest:.0f} ms", result or "Accepted"])
    return table(["CRL", "Size", "The refresh", "Slowest login meanwhile", "Next login"], *rows)


def _log_in_during_a_refresh(rig: Rig) -> tuple[float, float]:
    start, times = time.perf_counter(), []
    with subprocess.Popen([*HANDLERD, "refresh"], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            times.append(milliseconds(lambda: rig.peer.authenticate(PIN)))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit("The refresh has failed.")
    return time.perf_counter() - start, max(times)
