"""Runs a handlerd command on a terminal of its own, as a person would."""

import os
import pty
import select
import subprocess
import termios

from handlerd.demo.stack import HANDLERD


class Terminal:
    patience = 30

    def __init__(self, *arguments, program=HANDLERD):
        self._master, self._slave = pty.openpty()
        self.screen = ""
        self._read_up_to = 0
        # Tests that a shell runs in the background inherit an ignored Ctrl-C.
        self.process = subprocess.Popen(
            ["setsid", "--ctty", "env", "--default-signal=INT", *program, *arguments],
            stdin=self._slave,
            stdout=self._slave,
            stderr=self._slave,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._master)
        os.close(self._slave)

    def expect(self, text):
        while (found := self.screen.find(text, self._read_up_to)) < 0:
            assert select.select([self._master], [], [], self.patience)[0], (
                f"no {text!r} in {self.screen!r}"
            )
            self.screen += os.read(self._master, 4096).decode()
        self._read_up_to = found + len(text)

    def type(self, keys, after=""):
        self.expect(after)
        os.write(self._master, keys.encode())

    @property
    def echoes(self):
        return bool(termios.tcgetattr(self._master)[3] & termios.ECHO)

    def finish(self, text):
        """The exit status, once this text has been shown and the terminal is left as it was."""
        self.expect(text)
        status = self.process.wait(self.patience)
        assert self.echoes
        return status
