"""The C compiler that pip installed."""

import os
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from offline.errors import InputError
from offline.runtime.cache import cache_dir, full_cache

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
# For a library that Python loads. It has loaded the C library already, and building stubs of that would take seconds.
C_LIBRARY = ("-nostdlib",) if sys.platform == "linux" else ()
# The baseline processor, as a home folder and its cache may be shared between machines.
LIBRARY_FLAGS = ("-O2", "-mcpu=baseline", "-shared", "-fPIC", "-fvisibility=hidden", "-s", *C_LIBRARY)
WARNINGS = ("-Wall", "-Wextra", "-Werror")
# As zig names the two errors, and as its clang and lld word them.
_FULL_DISK = re.compile(
    "NoSpaceLeft|DiskQuota|no space left|quota exceeded|not enough space on the disk", re.IGNORECASE
)


def zig_cc(arguments: Sequence[str | Path], cwd: Path | None = None) -> None:
    command = [sys.executable, "-m", "ziglang", "cc", *map(str, arguments)]
    zig_cache = str(cache_dir() / "zig")
    environment = {"ZIG_GLOBAL_CACHE_DIR": zig_cache, "ZIG_LOCAL_CACHE_DIR": zig_cache, **os.environ}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, errors="replace")
    if done.returncode and _FULL_DISK.search(done.stderr):
        raise full_cache()
    if done.returncode:
        raise InputError(
            f"The C compiler failed. If it is missing or damaged, reinstall the ziglang package.\n{done.stderr[-4000:]}"
        )
