"""A Common Access Card from libcacard, which we did not write. Its keys are in an NSS database.

The library can hold one card for each process, so this module runs it as a program.
"""

import ctypes
import subprocess
import sys
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import NoEncryption, pkcs12

from handlerd.cards.card import Key
from tests.support.cards import CA, PIN, key_for

OPENSC = str(next(Path("/usr/lib").glob("*/opensc-pkcs11.so"), "opensc-pkcs11.so"))
_SIGNS = x509.KeyUsage(True, *[False] * 8)
_ENCRYPTS = x509.KeyUsage(False, False, True, *[False] * 6)


class Cac:
    """Its first certificate is for encryption, so a login has to choose. All have `names`."""

    def __init__(self, directory, *names):
        directory.mkdir()
        (directory / "pin").write_text(PIN)
        database = ["-d", f"sql:{directory}"]
        subprocess.run(["certutil", "-N", *database, "-f", directory / "pin"], check=True)
        self.certificates = []
        for number, usage in enumerate((_ENCRYPTS, _SIGNS, _SIGNS)):
            key = key_for(Key.RSA_2048, f"cac {number}")
            self.certificates.append(CA.issue(f"cac {number}", key, usage, *names))
            bundle = pkcs12.serialize_key_and_certificates(
                f"cert{number}".encode(), key, self.certificates[-1], None, NoEncryption()
            )
            (directory / "bundle").write_bytes(bundle)
            load = ["pk12util", "-i", directory / "bundle", "-W", "", "-K", PIN, *database]
            subprocess.run(load, check=True, capture_output=True)
        self.commands = []
        self.tamper = lambda apdu, response: response
        argv = [sys.executable, "-m", __name__, directory]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen(argv, cwd=Path(__file__).parents[2], **pipes)
        self.atr = self._ask("")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()

    def reset(self):
        self.commands.append(b"reset")
        if self._process.returncode is None:
            self._ask("")

    def transmit(self, apdu):
        self.commands.append(apdu)
        return self.tamper(apdu, self._ask(apdu.hex()))

    @property
    def pins_sent(self):
        return sum(apdu[1] == 0x20 and len(apdu) > 5 for apdu in self.commands)

    def _ask(self, line):
        print(line, file=self._process.stdin, flush=True)
        return bytes.fromhex(self._process.stdout.readline())


def _serve(directory):
    library = ctypes.CDLL("libcacard.so.0")
    library.vcard_emul_options.restype = ctypes.c_void_p
    settings = f'db="sql:{directory}" use_hw=no soft=(,Test,CAC,,cert0,cert1,cert2)'
    assert not library.vcard_emul_init(
        ctypes.c_void_p(library.vcard_emul_options(settings.encode()))
    )
    library.vreader_get_reader_by_name.restype = ctypes.c_void_p
    reader = ctypes.c_void_p(library.vreader_get_reader_by_name(b"Test"))
    for line in sys.stdin:
        answer, size = ctypes.create_string_buffer(4096), ctypes.c_int(4096)
        if apdu := bytes.fromhex(line):
            library.vreader_xfr_bytes(reader, apdu, len(apdu), answer, ctypes.byref(size))
        else:
            library.vreader_power_off(reader)
            library.vreader_power_on(reader, answer, ctypes.byref(size))
        print(answer.raw[: size.value].hex(), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
