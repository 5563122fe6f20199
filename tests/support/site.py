"""A machine that trusts the test CA, with a directory for revocation lists."""

from dataclasses import replace

from handlerd.cards.card import Key
from handlerd.cards.piv import Piv
from handlerd.config import Config
from handlerd.trust import validation
from handlerd.trust.revocation.refresh import Refresh
from tests.support.cards import CA, key_for


class Site:
    def __init__(self, directory, web):
        self.directory, self.web = directory, web
        (directory / "ca.pem").write_bytes(CA.pem)
        (directory / "lists").mkdir()
        self.config = Config(
            state_dir=directory / "state",
            ca_files=(directory / "ca.pem",),
            crl_files=(directory / "lists",),
        )

    def issue(self, *extensions):
        """A certificate that has logged in once."""
        certificate = CA.issue("alice", key_for(Key.P_256), *extensions)
        assert self.accepts(certificate)
        return certificate

    def accepts(self, certificate, **settings):
        config = replace(self.config, **settings)
        validation.validate(certificate, Piv.keys, config, pinned=False, remember=True)
        return True

    def put(self, data, name="ca.crl"):
        (self.directory / "lists" / name).write_bytes(data)

    def refresh(self, **settings):
        """What went wrong."""
        results = Refresh(replace(self.config, **settings)).run()
        return " ".join(result.detail for result in results if not result.ok)
