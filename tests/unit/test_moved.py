import importlib

import pytest

from handlerd.moved import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_old_name_gives_the_same_module(old, new):
    package, _, name = old.rpartition(".")
    module = importlib.import_module(new)
    assert getattr(__import__(package, fromlist=[name]), name) is module
    assert importlib.import_module(old) is module
    assert module.__spec__.name == new
