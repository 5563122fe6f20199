"""What the other tests rely on in their desk."""

import shlex
import subprocess
import sys
from pathlib import Path

THREADS = """
import threading
for _ in range(8):
    threading.Thread(target=threading.Event().wait).start()
print("ready", flush=True)
"""


def test_stalled_process_has_no_thread_that_still_runs(bare_desk):
    bare_desk.start("threads", [sys.executable, "-c", THREADS], lambda: bare_desk.log("threads"))
    tasks = Path(f"/proc/{bare_desk.processes['threads'].pid}/task")
    for _ in range(200):
        with bare_desk.stalled("threads"):
            assert {stat.read_text().split()[2] for stat in tasks.glob("*/stat")} == {"T"}


def test_late_lock_command_leaves_no_file_behind(bare_desk):
    (locks := bare_desk.directory / "locks").unlink()
    subprocess.run(shlex.split(bare_desk.lock_command), capture_output=True)
    assert not locks.exists()
