"""The JSON files that benchmarks fill in one part at a time."""

import json
from pathlib import Path
from typing import Any


def update(path: Path, key: str, found: Any, format_version: int) -> None:
    """Replace one entry of the file, with its numbers cut to four digits."""
    report = json.loads(path.read_text()) if path.exists() else {"format_version": format_version}
    report[key] = json.loads(json.dumps(found), parse_float=lambda x: float(f"{float(x):.4g}"))
    path.write_text(_dumps(report) + "\n")


def _dumps(value: Any, depth: int = 0) -> str:
    """JSON with one line for each problem."""
    if depth == 2 or not isinstance(value, dict):
        return json.dumps(value)
    lines = [f'{" " * (depth + 1)}"{key}": {_dumps(x, depth + 1)}' for key, x in value.items()]
    return "{\n" + ",\n".join(lines) + "\n" + " " * depth + "}"
