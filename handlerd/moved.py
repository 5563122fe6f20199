"""Keeps each module and each public name that has moved importable under its old name."""

import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MOVED = {
    "handlerd.bus.bluez": "handlerd.bus.peers.bluez",
    "handlerd.bus.desktop": "handlerd.bus.peers.desktop",
    "handlerd.bus.logind": "handlerd.bus.peers.logind",
    "handlerd.bus.own_session": "handlerd.bus.peers.own_session",
    "handlerd.bus.session_watcher": "handlerd.bus.peers.session_watcher",
    "handlerd.bus.sleep": "handlerd.bus.peers.sleep",
    "handlerd.bus.units": "handlerd.bus.peers.units",
    "handlerd.cli.ykman": "handlerd.setup.ykman",
    "handlerd.daemon.memory": "handlerd.daemon.saved_state",
    "handlerd.lock.ledger": "handlerd.machine.lock.losses",
    "handlerd.lock.saved_debts": "handlerd.machine.lock.facts",
    "handlerd.machine.advice": "handlerd.machine.login.advice",
    "handlerd.machine.entry": "handlerd.machine.login.entry",
    "handlerd.machine.history": "handlerd.machine.presence.history",
    "handlerd.machine.levels": "handlerd.machine.login.levels",
    "handlerd.machine.lock_events": "handlerd.machine.lock.events",
    "handlerd.machine.lock_router": "handlerd.machine.lock.agent",
    "handlerd.machine.lock_sessions": "handlerd.machine.lock.desktops",
    "handlerd.machine.ownership": "handlerd.machine.presence.ownership",
    "handlerd.machine.reader": "handlerd.machine.presence.reader",
    "handlerd.machine.screen": "handlerd.machine.lock.session_helper",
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
    "handlerd.trust.addresses": "handlerd.trust.revocation.addresses",
    "handlerd.trust.armor": "handlerd.trust.reading.armor",
    "handlerd.trust.asn1": "handlerd.trust.reading.asn1",
    "handlerd.trust.bundles": "handlerd.trust.reading.bundles",
    "handlerd.trust.cache": "handlerd.trust.revocation.cache",
    "handlerd.trust.crl_index": "handlerd.trust.revocation.crl_index",
    "handlerd.trust.crls": "handlerd.trust.revocation.crls",
    "handlerd.trust.der": "handlerd.trust.reading.der",
    "handlerd.trust.directory": "handlerd.trust.accounts.directory",
    "handlerd.trust.download": "handlerd.trust.revocation.download",
    "handlerd.trust.enrolling": "handlerd.trust.accounts.enrolling",
    "handlerd.trust.listing": "handlerd.trust.revocation.crl_index",
    "handlerd.trust.mapping": "handlerd.trust.accounts.mapping",
    "handlerd.trust.ocsp": "handlerd.trust.revocation.ocsp",
    "handlerd.trust.owners": "handlerd.trust.accounts.owners",
    "handlerd.trust.pin_kinds": "handlerd.trust.accounts.pin_kinds",
    "handlerd.trust.refresh": "handlerd.trust.revocation.refresh",
    "handlerd.trust.store": "handlerd.trust.accounts.store",
}

# Today's module -> a name that it no longer defines -> the module that has it, and its name there
# if that differs.
MOVED_NAMES: dict[str, dict[str, str]] = {
    "handlerd.bus.peers.logind": {"lockable": "handlerd.machine.lock.desktops"},
    "handlerd.cards.apdu": {"SharedLink": "handlerd.cards.pkcs11_process"},
    "handlerd.cards.card": {"past_the_reader": "handlerd.cards.card:raise_if_firewalled"},
    "handlerd.cards.piv": {"CONTEXT": "handlerd.cards.signing"},
    "handlerd.cards.profiles": {"OtherProgramHasPin": "handlerd.cards.sharing"},
    "handlerd.daemon.owner": {
        "Post": "handlerd.daemon.reading",
        "may_have_card": "handlerd.trust.accounts.owners",
    },
    "handlerd.lock.actions": {"Lock": "handlerd.machine.lock.facts:Loss"},
    "handlerd.machine.lock": {"Facts": "handlerd.machine.lock.facts"},
    "handlerd.machine.lock.agent": {"AFTER_SLEEP": "handlerd.machine.lock.losses"},
    "handlerd.machine.lock.events": {
        "Lock": "handlerd.machine.lock.facts:Loss",
        "SECOND": "handlerd.machine.lock.facts",
    },
    "handlerd.machine.lock.losses": {"Lock": "handlerd.machine.lock.facts:Loss"},
    "handlerd.machine.lock.session_helper": {"hint_is_ours": "handlerd.machine.lock.desktops"},
    "handlerd.machine.login": {
        **dict.fromkeys(("CHART", "TABLE"), "handlerd.machine.login.table"),
        **dict.fromkeys(("Login", "not_at_the_machine"), "handlerd.machine.login.attempt"),
    },
    "handlerd.text": {"factory_warning": "handlerd.cards.profiles"},
    "handlerd.trust.accounts.owners": {"key_that_counts": "handlerd.trust.accounts.lookup"},
    "handlerd.trust.revocation": dict.fromkeys(
        ("SKEW", "WITHDRAWN", "Revocation", "Standing"), "handlerd.trust.revocation.standing"
    ),
    "handlerd.trust.revocation.crl_index": {
        "boil_down": "handlerd.trust.revocation.crl_index:index_crls"
    },
}

# Today's module -> (class, old name, new name) of each method that has been renamed.
RENAMED_METHODS = {
    "handlerd.machine.presence.reader": [("Reader", "mind_the_gap", "recheck_after_pause")],
}


class OldNames:
    """An import hook. It must come before Python's own finder."""

    def find_spec(self, name: str, path: Any = None, *_: object, **__: object) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _SameModule())  # type: ignore[arg-type]
        if name not in MOVED_NAMES and name not in RENAMED_METHODS:
            return None
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _WithOldNames(name, spec.origin)
        return spec


class _SameModule:
    """Loads an old module name as the same object as the new one."""

    def create_module(self, _: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` then replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


class _WithOldNames(SourceFileLoader):
    """Loads a module as usual, and adds the names that it used to have."""

    def exec_module(self, module: ModuleType) -> None:
        def find(old: str) -> object:
            if old not in MOVED_NAMES.get(self.name, ()):
                raise AttributeError(f"module {self.name!r} has no attribute {old!r}")
            home, _, new = MOVED_NAMES[self.name][old].partition(":")
            return getattr(importlib.import_module(home), new or old)

        super().exec_module(module)
        vars(module)["__getattr__"] = find
        for kind, old, new in RENAMED_METHODS.get(self.name, ()):
            setattr(vars(module)[kind], old, getattr(vars(module)[kind], new))
