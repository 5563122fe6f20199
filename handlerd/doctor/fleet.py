"""Checks for cards from a company's CA: the directory, and whether a revocation would arrive."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from cryptography import x509

from handlerd.config import Config
from handlerd.doctor import Finding
from handlerd.errors import Refusal
from handlerd.trust import authorities, certificates, validation
from handlerd.trust.accounts import directory
from handlerd.trust.accounts.store import Store
from handlerd.trust.revocation.cache import Cache
from handlerd.trust.revocation.standing import Revocation


def directory_service(config: Config) -> Iterator[Finding]:
    if config.directory != "none":
        try:
            directory.check_running()
            yield Finding("directory", "ok", "SSSD is running.")
        except Refusal as refusal:
            yield Finding("directory", "failed", str(refusal), "sudo systemctl restart sssd")


def revocation(user: str, config: Config) -> Iterator[Finding]:
    """For the user's enrolled cards, the cards that have been used here, and the CAs."""
    cards = [*authorities.load(config).all]
    with suppress(Refusal):  # only root can read these
        cards += Cache(config.state_dir).noted()
        cards += [e.certificate for e in Store(config.state_dir).entries(user)[0] if not e.pinned]
    yield from dict.fromkeys(gaps(cards, config))


def gaps(cards: Iterable[x509.Certificate], config: Config) -> Iterator[Finding]:
    cas = authorities.load(config)
    lists = Revocation(config, cas)
    for card in dict.fromkeys(cards):
        with suppress(Refusal):  # it cannot log in anyway
            for link, why in lists.gaps(validation.find_path(card, config, cas)):
                problem, _, fix = why.partition(". ")
                yield Finding(
                    "revocation", "warning", f"{certificates.subject(link)}: {problem}.", fix
                )
