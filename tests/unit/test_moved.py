"""What a release let a program import can still be imported."""

import ast
import importlib
import io
import subprocess
import tarfile
from pathlib import Path

import pytest

from handlerd.moved import MOVED, MOVED_NAMES, RENAMED_METHODS

ROOT = Path(__file__).parents[2]
RELEASES = ("24ac2b4", "7f9e519")
# These were removed, not moved. Something unrelated has the same name.
REMOVED = {
    "handlerd.lock.actions.command",
    "handlerd.lock.actions.lock",
    "handlerd.lock.saved_debts.dump",
    "handlerd.lock.saved_debts.parse",
    "handlerd.machine.lock_events.Repeat",
}


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_old_name_gives_the_same_module(old, new):
    package, _, name = old.rpartition(".")
    module = importlib.import_module(new)
    assert getattr(__import__(package, fromlist=[name]), name) is module
    assert importlib.import_module(old) is module
    assert module.__spec__.name == new


@pytest.mark.parametrize(("module", "names"), MOVED_NAMES.items())
def test_old_name_gives_the_same_object_and_is_not_in_the_working_code(module, names):
    module = importlib.import_module(module)
    for old, place in names.items():
        home, _, new = place.partition(":")
        assert getattr(module, old) is vars(importlib.import_module(home))[new or old]
        assert old not in vars(module)
    assert not hasattr(module, "never_here")


@pytest.mark.parametrize(("module", "methods"), RENAMED_METHODS.items())
def test_renamed_method_has_its_old_name_too(module, methods):
    for name, old, new in methods:
        kind = getattr(importlib.import_module(module), name)
        assert getattr(kind, old) is getattr(kind, new)


def public_definitions(source):
    kinds = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef
    return {n.name for n in ast.parse(source).body if isinstance(n, kinds) and n.name[0] != "_"}


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_has_moved_without_its_old_name(release):
    argv = ["git", "-c", "safe.directory=*", "archive", release, "handlerd"]
    if (old := subprocess.run(argv, cwd=ROOT, capture_output=True)).returncode:
        pytest.skip("needs the git history")
    today = set().union(*(public_definitions(p.read_text()) for p in ROOT.glob("handlerd/**/*.py")))
    lost = []
    with tarfile.open(fileobj=io.BytesIO(old.stdout)) as archive:
        for path in archive.getnames():
            if path.endswith(".py") and not path.endswith("__main__.py"):
                name = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
                module = importlib.import_module(name)
                kept = public_definitions(archive.extractfile(path).read()) & today
                lost += [f"{name}.{each}" for each in kept if not hasattr(module, each)]
    assert sorted(set(lost) - REMOVED) == []
