"""How handlerd's costs grow with readers, enrolments, a CRL and load."""

import time
from collections.abc import Callable
from functools import partial

from benchmarks.rig import Rig, milliseconds, new_rig, pss, spread, table
from handlerd.cards.card import Key
from tests.support.cards import CA, Card, key_for
from tests.support.flood import KINDS, flood
from tests.support.pki import crl

_HEAD = "Removal, ms", "Login, ms", "Insertion and login, ms", "Memory, MiB"
_ROUNDS = 5  # taken in turns, so that a busy spell of the machine hits all rows alike
_LARGE_CRL = 500_000


def _add_enrolments(count: int, rig: Rig) -> None:
    rig.store.owners = lambda _: []  # each card is new, and the searches would take minutes
    for number in range(count - 1):  # these all come before alice in the alphabet
        rig.store.add(f"a{number}", "piv", CA.issue("other", key_for(Key.P_256)), False)


def _add_crl(data: bytes, rig: Rig) -> None:
    (rig.directory / "ca.crl").write_bytes(data)
    rig.configure('[trust]\ncrl_files = ["../ca.crl"]\nmissing_revocation = "refuse"\n')


def _sample(rig: Rig) -> tuple[float, float, float]:
    def insert_and_log_in() -> None:
        rig.insert(rig.card, wait=False)
        rig.authenticate()

    time.sleep(0.05)
    return rig.removal(), milliseconds(insert_and_log_in), milliseconds(rig.authenticate)


def growth() -> str:
    large = crl(CA, filler=_LARGE_CRL)
    cases: dict[str, tuple[int, Callable[[Rig], None]]] = {
        **{f"{n} reader{'s' * (n > 1)}": (n, lambda _: None) for n in (1, 4, 16)},
        **{f"{n:,} enrolments": (1, partial(_add_enrolments, n)) for n in (10, 1000, 10_000)},
        "An empty CRL": (1, partial(_add_crl, crl(CA))),
        f"A CRL of {_LARGE_CRL:,}": (1, partial(_add_crl, large)),
    }
    samples: dict[str, list[tuple[float, ...]]] = {name: [] for name in cases}
    memory = {}
    for name, (readers, prepare) in [*cases.items()] * _ROUNDS:
        with new_rig(readers=readers) as rig:
            prepare(rig)
            rig.start_monitor()
            for slot in range(1, readers):
                rig.insert(Card(owner="stranger"), slot)
            samples[name] += [_sample(rig) for _ in range(30)]
            memory[name] = f"{pss(rig.pids):.1f}"
    rows = []
    for name, found in samples.items():
        removal, whole, login = (spread([*column]) for column in zip(*found, strict=True))
        rows.append([name, removal, login, whole, memory[name]])
    with new_rig() as rig:
        _add_crl(large, rig)
        rig.start_monitor()
        _add_crl(crl(CA, rig.card.certificate, filler=_LARGE_CRL), rig)
        changed = milliseconds(lambda: rig.authenticate("Revoked"))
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
