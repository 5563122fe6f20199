"""The settings, together with everything that they make us trust."""

import difflib
from collections.abc import Callable, Iterator

from handlerd import config, files
from handlerd.cards.profiles import channel_terms
from handlerd.errors import Refusal, bad_setup
from handlerd.trust import authorities, certificates
from handlerd.trust.accounts import directory
from handlerd.trust.revocation import crls


def load_checked(
    on_bad_crl: Callable[[Refusal], object] | None = None, with_keys: bool = True
) -> config.Config:
    """Raise now what would otherwise first fail at a login.

    With `on_bad_crl`, that is told of each bad trust file instead, whatever its kind.
    """
    settings = config.load()
    files.check_protected(settings.state_dir)
    for problem in _problems(settings, with_keys, patient=not on_bad_crl):
        if not on_bad_crl:
            raise problem
        on_bad_crl(problem)
    return settings


def problems_at_start(settings: config.Config) -> list[Refusal]:
    """It waits for no large CRL."""
    return [*_problems(settings, with_keys=True, patient=False)]


def notes(settings: config.Config) -> list[str]:
    """What is in the trust files and is not used, although the rest of them is."""
    cas = authorities.load(settings)
    return cas.notes + crls.collect(settings, cas, only_for=()).notes


def _problems(settings: config.Config, with_keys: bool, patient: bool) -> Iterator[Refusal]:
    cas = authorities.load(settings)
    yield from map(bad_setup, cas.errors)
    try:
        for module in settings.pkcs11_modules:
            files.check_protected(module)
            if not files.exists(module):
                raise bad_setup(f"cards.pkcs11.modules: {module} does not exist")
        if with_keys:
            channel_terms(settings)
        if settings.directory != "none":
            directory.check_installed()
    except Refusal as refusal:
        yield refusal
    names = [certificates.subject(ca) for ca in cas.all] if settings.mappings else []
    for rule in settings.mappings:
        if rule.issuer not in names:
            close = difflib.get_close_matches(rule.issuer, names, n=1, cutoff=0)
            hint = f"the nearest is {close[0]}" if close else "list it in [trust] ca_files"
            yield bad_setup(f"trust.mappings: no configured CA is named {rule.issuer}; {hint}")
    yield from crls.collect(settings, cas, None if patient else ()).problems
