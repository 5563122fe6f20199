"""Smart card presence for Linux. docs/interfaces.md says what stays stable."""

import sys

from handlerd.moved import OldNames

sys.meta_path.insert(0, OldNames())
