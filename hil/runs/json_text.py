"""JSON that any reader accepts."""

import json
from typing import Any


def json_text(value: Any, indent: int | None = None) -> str:
    """JSON has no NaN or infinity, so those become null. numpy's values become Python's."""
    loose = json.dumps(value, default=lambda other: other.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=indent)
