"""The USB drive that a Nucleo-F446RE's ST-LINK shows, and which programs the chip with a file that is copied to it."""

import os
import re
import string
import sys
from pathlib import Path

from offline.errors import InputError, Refusal

_BOARD_CODE = "0777"  # in the link that MBED.HTM holds


def mounted_folders() -> list[Path]:
    if sys.platform == "win32":
        return [Path(f"{letter}:/") for letter in string.ascii_uppercase[2:]]
    patterns = ("Volumes/*", "media/*", "media/*/*", "run/media/*/*", "mnt/*")
    return [folder for pattern in patterns for folder in Path("/").glob(pattern)]


def is_board_drive(folder: Path) -> bool:
    try:
        page = (folder / "MBED.HTM").read_text(encoding="latin-1")
    except OSError:
        return False
    code = re.search(r"code=(\w{4})", page)
    return "F446RE" in folder.name.upper() or (code is not None and code[1] == _BOARD_CODE)


def only_drive() -> Path | None:
    drives = sorted({folder.resolve() for folder in mounted_folders() if is_board_drive(folder)})
    if len(drives) > 1:
        raise InputError(f"Several boards are plugged in: {', '.join(map(str, drives))}. Choose one with --drive.")
    return drives[0] if drives else None


def copy_to_drive(binary: bytes, drive: Path) -> None:
    # The ST-LINK programs the chip from the blocks as they pass, so no draft and rename, and no waiting in a cache.
    try:
        with (drive / "firmware.bin").open("wb") as file:
            file.write(binary)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise_drive_failure(drive)
        raise Refusal(f"{drive}: did not take the image ({error.strerror}). Replug the board and try again.") from None


def raise_drive_failure(drive: Path) -> None:
    try:
        complaint = (drive / "FAIL.TXT").read_text(encoding="latin-1").strip()
    except OSError:
        return
    raise Refusal(
        f"The board did not take the image: {complaint!r:.200}. Check that both CN2 jumpers are on, and replug it."
    ) from None
