"""Has the C library keep the memory that a block frees, for the next block."""

import ctypes
import platform

# The numbers of glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, and their values. The last is its highest.
_SETTINGS = {-1: 2**30, -2: 2**26, -3: 2**25}


def keep_freed_memory() -> None:
    """Change this whole process, which only a command should do.

    Otherwise each large array is given back to the system, which has to clear it again at the next tick.
    """
    if platform.libc_ver()[0] == "glibc":
        for number, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(number, value)
