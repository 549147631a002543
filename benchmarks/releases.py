"""Running a part of a benchmark in a new process, with this release of cpcjax or with another."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

THIS = Path(__file__).parents[1]
PATIENCE = 180  # seconds, after which a process counts as hung
# The first two pin OpenBLAS to an old kernel on some machines, which would weaken the peers. The
# last makes every start compile Python source, which an installed package does not.
DROPPED = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE"
ENVIRONMENT = {name: value for name, value in os.environ.items() if name not in DROPPED}
Found = dict[str, float]


def say(name: str, value: float) -> None:
    """Report one figure at once, so that it survives if the process hangs later."""
    print(json.dumps({name: value}), flush=True)


def run(release: Path, folder: str, *arguments: str, cache: str = "cache") -> Found:
    """Run `python -m` in the folder, with that release's cpcjax and this one's benchmarks.

    Returns what the process said, and "hangs", which is 1 if it had to be killed.
    """
    if not (link := Path(folder, "release", "cpcjax")).exists():
        link.parent.mkdir()
        link.symlink_to(release / "cpcjax")
    paths = os.pathsep.join(map(str, (link.parent, THIS)))
    own = ENVIRONMENT | {"PYTHONPATH": paths, "CPCJAX_CACHE": f"{folder}/{cache}"}
    call, found = [sys.executable, "-m", *arguments], {"hangs": 0.0}
    try:
        output = subprocess.check_output(call, cwd=folder, env=own, timeout=PATIENCE)
    except subprocess.TimeoutExpired as error:
        output, found["hangs"] = error.output or b"", 1
    for line in output.splitlines():
        found |= json.loads(line) if line.startswith(b'{"') else {}
    return found


def side_by_side(other: Path, measure: Callable[[Path], Found], turns: int) -> dict[str, Found]:
    """The releases take turns, so that a machine's changing speed touches them alike."""
    releases = {"this_release": THIS, "other_release": other.resolve()}
    for release in releases.values():
        subprocess.check_call([sys.executable, "-m", "compileall", "-q", release / "cpcjax"])
    seen: dict[str, dict[str, list[float]]] = {}
    for _ in range(turns):
        for label, release in releases.items():
            for name, value in measure(release).items():
                seen.setdefault(name, {}).setdefault(label, []).append(value)
    return {
        name: {
            label: (sum if name == "hangs" else statistics.median)(x) for label, x in both.items()
        }
        for name, both in seen.items()
    }
