"""Prints a paragraph of debian/copyright for each bundled library: copyright.py ROOT SITE"""

import json
import re
import sys
from importlib.metadata import PathDistribution
from pathlib import Path

# For libraries whose metadata has no SPDX identifier.
_SPDX = {"aiosignal": "Apache-2.0", "pyscard": "LGPL-2.1-or-later"}
_LICENCE_FILE = re.compile(r"LICEN[CS]E|COPYING|NOTICE", re.IGNORECASE)


def linked_in(info: Path) -> list[str]:
    """What a wheel's bill of materials says is compiled into it."""
    found = set()
    for path in info.glob("sboms/*.json"):
        for part in json.loads(path.read_text())["components"]:
            licences = [entry["expression"] for entry in part.get("licenses", ())]
            known = {"openssl": "Apache-2.0"}.get(part["name"], "")
            found.add(f"{part['name']} {part['version']}: {', '.join(licences) or known}")
    return sorted(found)


def paragraph(root: Path, info: Path) -> str:
    library = PathDistribution(info)
    name, about = library.metadata["Name"], library.metadata
    licence = _SPDX.get(name) or about.get("License-Expression") or about.get("License")
    texts = sorted(p for p in info.rglob("*") if p.is_file() and _LICENCE_FILE.match(p.name))
    if not (licence and texts):
        sys.exit(f"{name} does not give its licence; see packaging/copyright.py")
    tops = {file.parts[0] for file in library.files or ()} - {"..", "bin", "__pycache__"}
    site = info.parent.relative_to(root)
    lines = [
        "Files:",
        *(f" {site}/{top}" + "/*" * (info.parent / top).is_dir() for top in sorted(tops)),
        f"Copyright: The authors of {name}, as named in its licence files",
        f"License: {licence.replace(' OR ', ' or ').replace(' AND ', ' and ')}",
        f" The licence of {name} {library.version} is in:",
        *(f"  /{path.relative_to(root)}" for path in texts),
    ]
    if parts := linked_in(info):
        lines += ["Comment: These are compiled into it:", *(f"  {part}" for part in parts)]
    return "\n".join(lines)


if __name__ == "__main__":
    root, site = map(Path, sys.argv[1:])
    for info in sorted(site.glob("*.dist-info")):
        if not info.name.startswith("handlerd-"):
            print(f"\n{paragraph(root, info)}")
