"""Messages between the emulated rig's process and its parent, over the child's standard input and output."""

import pickle
from typing import IO, Any

_HEADER_BYTES = 8


def send(pipe: IO[bytes], message: Any) -> None:
    body = pickle.dumps(message)
    pipe.write(len(body).to_bytes(_HEADER_BYTES, "little") + body)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    """Raises EOFError once the other process has gone."""
    size = int.from_bytes(pipe.read(_HEADER_BYTES), "little")
    body = pipe.read(size)
    if not size or len(body) < size:
        raise EOFError
    return pickle.loads(body)
