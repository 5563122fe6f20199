"""Real gpg-agent and scdaemon, with a home of their own."""

import os
import re
import subprocess

from tests.support.cards import PIN

SHARED = "disable-ccid\npcsc-shared\ndisable-application piv\n"
DIGEST = bytes(range(32))
PINENTRY = """#!/bin/sh
echo OK
while read -r command _; do
    case $command in
        GETPIN) printf . >>{home}/questions; echo D {pin} ;;
        CONFIRM) echo ERR 83886179 Cancelled; continue ;;
    esac
    echo OK
done
"""


class Gpg:
    def __init__(self, directory, settings, pin=PIN):
        self._home = directory / "gnupg"
        self._home.mkdir(0o700)
        (self._home / "scdaemon.conf").write_text(settings)
        self._pin = pin

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.run("gpgconf", "--kill", "all")

    def run(self, *argv):
        environment = os.environ | {"GNUPGHOME": str(self._home)}
        return subprocess.run(argv, env=environment, capture_output=True, timeout=60).stdout

    def sign(self, data=DIGEST):
        """The signature of the card's authentication key, or nothing."""
        (out := self._home / "signature").unlink(missing_ok=True)
        self.run(
            "gpg-connect-agent",
            "OPTION pinentry-mode=loopback",
            f"/let pin {self._pin}",
            "/definq PASSPHRASE pin",
            "SCD SERIALNO",
            "SCD READKEY OPENPGP.3",  # or gpg 2.4 sends the PIN for the signature key instead
            f"SCD SETDATA 3031300d060960864801650304020105000420{data.hex()}",
            "/decode",
            f"/datafile {out}",
            "SCD PKAUTH OPENPGP.3",
            "/bye",
        )
        return out.read_bytes()


class Workday:
    """Someone who signs commits and uses ssh with a token. A pinentry counts gpg's questions.

    `run` runs a command as that person, with `home` as their home, and raises if it fails.
    """

    def __init__(self, home, run):
        self._home, self._run = home, run
        (gnupg := home / ".gnupg").mkdir(0o700, exist_ok=True)
        (gnupg / "gpg-agent.conf").write_text(f"pinentry-program {home}/pinentry\n")
        (home / "pinentry").write_text(PINENTRY.format(home=home, pin=PIN))
        (home / "pinentry").chmod(0o755)
        (home / "questions").write_text("")

    def start(self):
        """Make gpg's own key, and ssh's, from the keys on the token."""
        learned = self._run("gpg-connect-agent", "LEARN --sendinfo", "/bye")
        grip = re.search(r"KEYPAIRINFO (\w+) OPENPGP.1", learned)[1]
        key = f"Key-Type: RSA\nKey-Grip: {grip}\nKey-Usage: sign\nName-Real: alice\n"
        (self._home / "key").write_text(key)
        self._run("gpg", "--batch", "--generate-key", self._home / "key")
        self._run("git", "init", "-q", self._home / "work")
        self._agent = self._run("gpgconf", "--list-dirs", "agent-ssh-socket").strip()
        (self._home / "ssh.pub").write_text(self._ssh_add("-L"))

    def questions(self):
        """How often the PIN has been asked for since the last call."""
        count = len((self._home / "questions").read_text())
        (self._home / "questions").write_text("")
        return count

    def work(self):
        who = "-c", "user.name=alice", "-c", "user.email=alice@example.com"
        commit = "commit", "-q", "--allow-empty", "--gpg-sign=alice", "-m", "Work"
        for _ in range(2):
            self._run("git", "-C", self._home / "work", *who, *commit)
            self._ssh_add("-T", self._home / "ssh.pub")
        return self.questions()

    def _ssh_add(self, *arguments):
        return self._run("env", f"SSH_AUTH_SOCK={self._agent}", "ssh-add", *arguments)
