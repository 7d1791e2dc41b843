"""Reading text files as people save them, and writing files whole."""

import codecs
import os
import re
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from offline.errors import InputError

MAX_TOML_BYTES = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, max_bytes: int | None = None) -> str:
    """The file's text with `\\n` line ends, whatever its encoding."""
    try:
        with open(path, "rb") as file:
            data = file.read(-1 if max_bytes is None else max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a file that you may read.") from None
    if max_bytes is not None and len(data) > max_bytes:
        raise InputError(
            f"{path}: is larger than the limit of {max_bytes / 1e6:g} MB. Check that it is the right file."
        )
    return _decode(data).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page, so a wrong guess can only change a comment or a label.
        return data.decode("cp1252", errors="replace")


def read_toml(path: str | Path) -> dict[str, Any]:
    """The file's tables."""
    text = read_text(path, MAX_TOML_BYTES).replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply. Check that it is the right file.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(f"{path}: is not valid TOML: {error}: {line.strip()[:80]!r}. {_toml_mend(line)}") from None


def _toml_mend(line: str) -> str:
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write a decimal point, not a decimal comma."
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "Use straight quotes, not curly ones."
    if "=" not in line and not line.lstrip().startswith("["):
        return "Start a title or comment with #."
    return "Write `key = value` once for each key, with expressions in quotes, and check that the line is complete."


def write_atomically(path: str | Path, content: bytes | str) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    path = Path(path)
    draft = path.parent / f".{path.name}.{os.getpid()}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def require_writable(path: Path) -> None:
    """Fail now where `write_atomically` would fail later. It makes the file's folder, and leaves the file alone."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.")
