"""An upgrade from each release, during which a card-only account can always log in."""

import subprocess
from pathlib import Path

import pytest

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN
from tests.system.host import PASSWORD, forget_losses, package, run, status
from tests.system.test_package import authenticates


def released_package(commit, directory):
    """Today's libraries and units, with that release's code, PAM module, profiles and settings."""
    argv = ["git", "-c", "safe.directory=*", "archive", commit, "handlerd", "native", "etc"]
    if (archive := subprocess.run(argv, capture_output=True)).returncode:
        pytest.skip("needs the git history")
    subprocess.run(["tar", "x", "-C", directory], input=archive.stdout, check=True)
    run("dpkg-deb", "--raw-extract", package(), root := directory / "root")
    (code,) = root.glob("usr/lib/handlerd/lib/*/site-packages/handlerd")
    (modules,) = root.glob("usr/lib/*/security")
    run("rm", "-r", code, root / "usr/share/pam-configs", root / "DEBIAN/md5sums")
    run("cp", "-r", directory / "handlerd", code)
    run("cp", "-r", directory / "etc/pam", root / "usr/share/pam-configs")
    run("cp", directory / "etc/handlerd.toml", root / "etc/handlerd")
    run("make", "-C", directory / "native/pam", f"OUT={modules}")
    run("sed", "-i", f"/^Version:/s/$/~{commit}/", root / "DEBIAN/control")
    run("dpkg-deb", "-Znone", "--build", root, directory / "old.deb")
    return directory / "old.deb"


@pytest.mark.parametrize("release", ["24ac2b4", "7f9e519"])
def test_pin_works_at_each_step_of_an_upgrade(slot, release, tmp_path):
    def pin_works():
        wait_for(lambda: "alice" in str(status()), "the daemon to know the card")
        return authenticates("alice", PIN)

    run("pam-auth-update", "--enable", "handlerd-card-only")
    run("gpasswd", "--add", "alice", "handlerd-card-only")
    try:
        run("dpkg", "--install", "--force-confnew", released_package(release, tmp_path))
        forget_losses()  # a release cannot read the records of a later one
        assert "replaces-password" not in Path("/etc/pam.d/common-auth").read_text()
        assert pin_works()
        run("dpkg", "--unpack", package())  # the new module, with the old daemon
        assert authenticates("alice", PIN)
    finally:
        run("dpkg", "--install", package())
    assert pin_works()
    assert not authenticates("alice", PASSWORD, PASSWORD)
    run("gpasswd", "--delete", "alice", "handlerd-card-only")
    run("pam-auth-update", "--disable", "handlerd-card-only")
