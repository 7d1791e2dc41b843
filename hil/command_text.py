"""Commands that a message offers the user to paste."""

import os
import shlex
import subprocess


def command_text(*words: object) -> str:
    """The words as one line for this system's shell, in which a file's name stays one word and runs nothing."""
    texts = [str(word) for word in words]
    return shlex.join(texts) if os.name == "posix" else subprocess.list2cmdline(texts)
