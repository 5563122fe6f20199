"""The settings, together with everything that they make us trust."""

import difflib
from collections.abc import Callable

from handlerd import config, files
from handlerd.cards.profiles import channel_terms
from handlerd.errors import Refusal, bad_setup
from handlerd.trust import authorities, certificates, crls


def load_checked(
    on_bad_crl: Callable[[Refusal], object] | None = None, with_keys: bool = True
) -> config.Config:
    """Raise now what would otherwise first fail at a login. `on_bad_crl` takes the one problem
    that comes about without anybody at the keyboard: a download that failed."""
    settings = config.load()
    cas = authorities.load(settings)
    if with_keys:
        channel_terms(settings)
    for path in (settings.state_dir, *settings.crl_files):
        files.check_protected(path)
    names = [certificates.subject(ca) for ca in cas.all]
    for rule in settings.mappings:
        if rule.issuer not in names:
            close = difflib.get_close_matches(rule.issuer, names, n=1, cutoff=0)
            hint = f"the nearest is {close[0]}" if close else "list it in [trust] ca_files"
            raise bad_setup(f"trust.mappings: no configured CA is named {rule.issuer}; {hint}")
    for problem in crls.load(settings, cas)[1]:
        if not on_bad_crl:
            raise problem
        on_bad_crl(problem)
    return settings
