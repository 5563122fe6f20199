"""Keeps each module that has moved importable under its old name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "handlerd.daemon.memory": "handlerd.daemon.saved_state",
    "handlerd.properties": "handlerd.key_value_file",
    "handlerd.record": "handlerd.state_file",
    "handlerd.station.bench": "handlerd.station.personalization",
    "handlerd.token.chip": "handlerd.virtual.chip",
    "handlerd.token.demo": "handlerd.demo.story",
    "handlerd.token.enroller": "handlerd.virtual.enroller",
    "handlerd.token.issuer": "handlerd.virtual.issuer",
    "handlerd.token.manager": "handlerd.virtual.manager",
    "handlerd.token.namespace": "handlerd.demo.namespace",
    "handlerd.token.piv": "handlerd.virtual.piv",
    "handlerd.token.security": "handlerd.virtual.security",
    "handlerd.token.soft": "handlerd.virtual.soft",
    "handlerd.token.stack": "handlerd.demo.stack",
    "handlerd.token.vpcd": "handlerd.virtual.vpcd",
    "handlerd.trust.listing": "handlerd.trust.crl_index",
}


class OldNames:
    """An import hook. An old name gives the same module object as the new one."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` then replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
