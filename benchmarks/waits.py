"""What users wait for, beside the same waits in another release.

    python -m benchmarks.waits FOLDER [TASK ...]

FOLDER is a checkout of the other release. The two take turns, and each turn runs `waiting.py` in
new processes with an empty cache. The medians go to waits.json, with one more turn of
this release at ten times the rows, the rounds or the seeds.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import records

HERE = Path(__file__).parent
REPORT, TURNS = HERE / "waits.json", 3
# An installed package has its bytecode, so each release may write its own before it is timed.
USUAL = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
# The processes of one task share a folder. Each names its cache, which the first to do so fills.
TASKS = {
    "trial": {"trial": "a"},
    "plan": {"plan": "a"},
    "rounds": {"rounds": "a", "load": "b", "reload": "b"},
    "sweep": {"sweep": "a"},
}


def measure(release: Path, task: str, scale: int = 1) -> dict[str, float]:
    found: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        for part, cache in TASKS[task].items():
            own = {"PYTHONPATH": str(release), "CPCJAX_CACHE": f"{folder}/{cache}"}
            script = HERE / "waiting.py", part, time.time(), scale
            call = [sys.executable, "-P", *map(str, script)]
            found |= json.loads(subprocess.check_output(call, cwd=folder, env=USUAL | own))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of the other release")
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; by default, all")
    options = parser.parse_args()
    releases = HERE.parent, options.folder.resolve()
    for release in releases:
        subprocess.check_call([sys.executable, "-m", "compileall", "-q", release / "cpcjax"])
    for task in options.tasks or TASKS:
        turns = [[measure(release, task) for release in releases] for _ in range(TURNS)]
        for name, tenfold in measure(HERE.parent, task, scale=10).items():
            ours, theirs = (statistics.median(turn[i][name] for turn in turns) for i in (0, 1))
            found = {"this_release": ours, "other_release": theirs, "speed_up": theirs / ours}
            found["ten_times_the_size"] = tenfold
            print(name, found, flush=True)
            records.update(REPORT, name, found, format_version=1)


if __name__ == "__main__":
    main()
