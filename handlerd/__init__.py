"""Smart card presence for Linux. The Python modules are internal; see docs/interfaces.md."""
