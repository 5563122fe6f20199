"""The settings, together with everything that they make us trust."""

from handlerd import config, files
from handlerd.trust import validation


def load_checked() -> config.Config:
    """Raise now what would otherwise first fail at a login."""
    settings = config.load()
    validation.check_files(settings)
    files.check_protected(settings.state_dir)
    return settings
