"""What a CRL of 500,000 entries costs a login, and the daemon's memory."""

from benchmarks.rig import milliseconds, new_desk, pss, spread
from handlerd.token import namespace
from tests.support import ACCOUNTS
from tests.support.cards import CA, PIN
from tests.support.pki import crl

LOGINS = 200


def measure(entries: int) -> list[str]:
    with new_desk() as desk:
        (listed := desk.directory / "ca.crl").write_bytes(crl(CA, filler=entries))
        desk.configure('[trust]\ncrl_files = ["../ca.crl"]\nmissing_revocation = "refuse"\n')
        card = desk.start_all().log_in(desk.enrolled())

        def log_in(expected: str | None = None) -> None:
            if (result := desk.peer.authenticate(PIN)) != expected:
                raise SystemExit(f"The login ended with {result}.")

        times = [milliseconds(log_in) for _ in range(LOGINS)]
        listed.write_bytes(crl(CA, card.certificate, filler=entries))
        changed = milliseconds(lambda: log_in("Revoked"))
        memory = pss(desk.processes["daemon"].pid, desk.processes["agent"].pid)
    return [f"{entries:,}", spread(times), f"{changed:.0f}", f"{memory:.1f}"]


if __name__ == "__main__":
    namespace.enter(ACCOUNTS)
    print("| CRL entries | Login, ms | First login after a change, ms | Memory, MiB |")
    print("|---|---|---|---|")
    for size in (0, 500_000):
        print(f"| {' | '.join(measure(size))} |")
