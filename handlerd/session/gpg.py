"""Makes gpg's scdaemon start afresh. After a reset of its card, its next operation would fail."""

import asyncio
import shutil
from subprocess import DEVNULL, PIPE

from handlerd.logs import log

_PROGRAM = "gpg-connect-agent"


async def restart_scdaemon() -> None:
    answer = await _ask("GETINFO scd_running", "GETINFO version") if shutil.which(_PROGRAM) else b""
    if answer.startswith(b"OK\nD 2.2."):
        # This gpg-agent would take up to 4 seconds to notice that scdaemon has ended.
        await _ask("SCD SERIALNO", "SCD RESET")
    elif answer.startswith(b"OK"):
        await _ask("SCD KILLSCD")
    log.info("gpg is ready again")


async def _ask(*commands: str) -> bytes:
    argv = _PROGRAM, "--no-autostart", *commands, "/bye"
    process = await asyncio.create_subprocess_exec(
        *argv, stdin=DEVNULL, stdout=PIPE, stderr=DEVNULL
    )
    return (await process.communicate())[0]
