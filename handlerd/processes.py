"""System calls that some builds of Python, such as conda-forge's, leave out."""

import os

_PIDFD_OPEN = 434  # on every architecture that Debian releases for, except MIPS


def pidfd_open(pid: int) -> int:
    """A descriptor that becomes readable when the process ends. Raises OSError."""
    if hasattr(os, "pidfd_open"):
        return os.pidfd_open(pid)
    import ctypes

    if (descriptor := ctypes.CDLL(None, use_errno=True).syscall(_PIDFD_OPEN, pid, 0)) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return int(descriptor)
