"""conda-forge's Python has neither posix_spawn's setsid nor os.pidfd_open."""

import os
import select
import subprocess

from handlerd import processes
from handlerd.lock import actions


def test_command_gets_a_session_of_its_own(monkeypatch, tmp_path):
    def without_setsid(*_, **__):
        raise NotImplementedError("posix_spawnp: setsid unavailable on this platform")

    monkeypatch.setattr(os, "posix_spawnp", without_setsid)
    argv = ["sh", "-c", 'cut -d" " -f6 /proc/$$/stat >"$0"; exit 3', str(tmp_path / "session")]
    pid, wait = actions._spawn(argv, dict(os.environb))
    assert (wait(), int((tmp_path / "session").read_text())) == (3, pid)


def test_end_of_a_process_is_seen(monkeypatch):
    monkeypatch.delattr(os, "pidfd_open")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        descriptor = processes.pidfd_open(process.pid)
        assert not select.select([descriptor], [], [], 0)[0]
    assert select.select([descriptor], [], [], 0)[0]
    os.close(descriptor)
