"""The settings, together with everything that they make us trust."""

from collections.abc import Callable

from handlerd import config, files
from handlerd.errors import Refusal
from handlerd.trust import validation


def load_checked(on_bad_crl: Callable[[Refusal], object] | None = None) -> config.Config:
    """Raise now what would otherwise first fail at a login. `on_bad_crl` takes the one problem
    that comes about without anybody at the keyboard: a download that failed."""
    settings = config.load()
    validation.check_authorities(settings)
    for path in (settings.state_dir, *settings.crl_files):
        files.check_protected(path)
    try:
        validation.check_crls(settings)
    except Refusal as refusal:
        if not on_bad_crl:
            raise
        on_bad_crl(refusal)
    return settings
