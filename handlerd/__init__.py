"""Smart card presence for Linux. docs/interfaces.md says what stays stable."""

import sys

from handlerd.moved import OldNames

sys.meta_path.append(OldNames())
