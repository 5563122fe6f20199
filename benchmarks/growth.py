"""How handlerd's costs grow with readers, enrolments, a CRL and load."""

import time

from benchmarks.rig import Rig, milliseconds, new_rig, pss, spread, table
from handlerd.cards.card import Key
from tests.support.cards import CA, Card, key_for
from tests.support.flood import KINDS, flood
from tests.support.pki import crl

_HEAD = "Removal, ms", "Login, ms", "Insertion and login, ms", "Memory, MiB"


def _measure(rig: Rig) -> list[str]:
    def insert_and_log_in() -> None:
        rig.insert(rig.card, wait=False)
        rig.authenticate()

    logins = [milliseconds(rig.authenticate) for _ in range(100)]
    removals, whole = [], []
    for _ in range(100):
        time.sleep(0.05)
        removals.append(rig.removal())
        whole.append(milliseconds(insert_and_log_in))
    return [spread(removals), spread(logins), spread(whole), f"{pss(rig.pids):.1f}"]


def with_readers(count: int) -> list[str]:
    with new_rig(readers=count) as rig:
        rig.start_monitor()
        for slot in range(1, count):
            rig.insert(Card(owner="stranger"), slot)
        return _measure(rig)


def with_enrolments(count: int) -> list[str]:
    with new_rig() as rig:
        rig.store.check_free = lambda *_: None  # they are, and the search would take minutes
        for number in range(count - 1):  # these all come before alice in the alphabet
            rig.store.add(f"a{number}", "piv", CA.issue("other", key_for(Key.P_256)), False)
        rig.start_monitor()
        return _measure(rig)


def with_crl(entries: int) -> tuple[list[str], float]:
    """Also the time of the first login after the file has changed, without a refresh."""
    with new_rig() as rig:
        (listed := rig.directory / "ca.crl").write_bytes(crl(CA, filler=entries))
        rig.configure('[trust]\ncrl_files = ["../ca.crl"]\nmissing_revocation = "refuse"\n')
        rig.start_monitor()
        figures = _measure(rig)
        listed.write_bytes(crl(CA, rig.card.certificate, filler=entries))
        return figures, milliseconds(lambda: rig.authenticate("Revoked"))


def growth() -> str:
    rows = [[f"{n} reader{'s' * (n > 1)}", *with_readers(n)] for n in (1, 4, 16)]
    rows += [[f"{n:,} enrolments", *with_enrolments(n)] for n in (10, 1000, 10_000)]
    (empty, _), (large, changed) = with_crl(0), with_crl(500_000)
    rows += [["An empty CRL", *empty], ["A CRL of 500,000", *large]]
    return (
        f"{table(['With', *_HEAD], *rows)}\nThe first login after the large CRL had changed, with "
        f"no refresh between, took {changed / 1000:.1f} s.\n"
    )


def under_load() -> str:
    rows = []
    for kind in KINDS:
        with new_rig() as rig:
            rig.enrolled(user="bob")
            rig.start_monitor()
            times = []
            for _ in range(10):
                with flood(rig, kind):
                    if rig.has_locked(0.5):
                        raise SystemExit(f"A flood of {kind} caused a lock.")
                    times.append(rig.removal())
                rig.restore()
            rows.append([kind, f"{sorted(times)[5]:.0f}", f"{max(times):.0f}"])
    return table(["Eight clients send", "Removal, median ms", "Slowest of ten"], *rows)
