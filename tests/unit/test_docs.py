"""The manual's links lead somewhere, and it has every command."""

import re
from pathlib import Path

import pytest

from handlerd.cli.main import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / place / "README.md" for place in ("", "statecharts", "tests", "native/ifd")]
PAGES += sorted(ROOT.glob("docs/*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_no_link_is_broken(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_every_command_is_in_the_reference():
    reference = (ROOT / "docs/commands.md").read_text()
    assert [name for name in COMMANDS if not re.search(rf"[|,] `{name}[ `]", reference)] == []
