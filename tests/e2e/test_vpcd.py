"""The demo on a machine where vpcd is not installed."""

import shutil
import subprocess
from pathlib import Path

import handlerd
from handlerd.demo.stack import HANDLERD, find_vpcd

DRIVERS = "usr/lib/pcsc/drivers"


def test_demo_says_how_to_unpack_vpcd_and_then_runs_on_it(tmp_path, monkeypatch):
    (serial := tmp_path / "my vpcd" / DRIVERS / "serial").mkdir(parents=True)
    shutil.copy(find_vpcd(), serial)
    # A copy of handlerd has no build/vpcd beside it, like an installed one.
    shutil.copytree(Path(handlerd.__file__).parent, tmp_path / "handlerd")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.delenv("HANDLERD_VPCD", raising=False)

    def demo():
        hide = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs none /{DRIVERS} && "$@"', "-"]
        argv = [*hide, *HANDLERD, "demo", "--auto"]
        return subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True)

    assert "apt-get download vsmartcard-vpcd" in (refused := demo()).stderr
    assert refused.returncode
    monkeypatch.setenv("HANDLERD_VPCD", "my vpcd")
    assert (done := demo()).returncode == 0, done.stderr
