"""dbus-next on a Python that has dropped what it imports."""

import subprocess
import sys


def test_imports_without_what_python_3_15_removed():
    code = "import typing; vars(typing).pop('no_type_check_decorator', 0); import handlerd.cli.run"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
