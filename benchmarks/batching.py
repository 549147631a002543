"""The ways to run many seeds at once, beside the same in another release.

    python -m benchmarks.batching FOLDER [WAY ...]

FOLDER is a checkout of the other release. The case is the suite's dose problem with the default
search: 41 doses, two context columns, 100 steps and 64 runs in float32. The releases take turns,
each in a new process with an empty cache, and the medians go to batching.json. A process that has
not ended after `PATIENCE` seconds counts as hung, and its turn is taken again.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from benchmarks import records

HERE = Path(__file__).parent
REPORT, PATIENCE, TRIES = HERE / "batching.json", 150, 4
WAYS = "sweep", "vmap of run", "vmap of a scan", "scan of a vmap"
# An installed package has its bytecode, so each release may write its own before it is timed.
USUAL = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


def _process(release: Path, folder: str, *arguments: str) -> dict[str, float]:
    own = {"PYTHONPATH": str(release), "CPCJAX_CACHE": f"{folder}/cache"}
    call = [sys.executable, "-P", str(HERE / "batched.py"), *arguments]
    return json.loads(subprocess.check_output(call, env=USUAL | own, timeout=PATIENCE))


def measure(release: Path, way: str) -> dict[str, float]:
    """A sweep runs once more in the same cache, with one constant of the simulator edited."""
    for hangs in range(TRIES):
        with tempfile.TemporaryDirectory() as folder:
            try:
                found = _process(release, folder, way) | {"hangs": hangs}
            except subprocess.TimeoutExpired:
                continue
            if way == "sweep":
                edited = _process(release, folder, way, "--edited")
                found["seconds to the first result after an edit"] = edited["seconds to compile"]
            return found
    raise RuntimeError(f"{way} hung {TRIES} times in {release}")


def finishing(processes: int) -> dict[str, int]:
    """How many new processes finish the scan of a vmap. They share JAX's cache of programs."""
    finished = 0
    with tempfile.TemporaryDirectory() as folder:
        USUAL["JAX_COMPILATION_CACHE_DIR"] = folder
        for _ in range(processes):
            with suppress(subprocess.TimeoutExpired):
                finished += bool(_process(HERE.parent, folder, WAYS[-1], "--once"))
    return {"processes": processes, "finished": finished}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of the other release")
    parser.add_argument("ways", nargs="*", help=f"any of {WAYS}; by default, all")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--hangs", type=int, help="only see how many of so many processes finish")
    options = parser.parse_args()
    if options.hangs:
        print(found := finishing(options.hangs))
        return records.update(REPORT, "hangs", found, format_version=1)
    releases = HERE.parent, options.folder.resolve()
    for release in releases:
        subprocess.check_call([sys.executable, "-m", "compileall", "-q", release / "cpcjax"])
    for way in options.ways or WAYS:
        turns = [[measure(release, way) for release in releases] for _ in range(options.turns)]
        report = {}
        for name in turns[0][0]:
            summarise = sum if name == "hangs" else statistics.median
            ours, theirs = (summarise([turn[i][name] for turn in turns]) for i in (0, 1))
            report[name] = {"this_release": ours, "other_release": theirs}
        print(way, report, flush=True)
        records.update(REPORT, way, report, format_version=1)


if __name__ == "__main__":
    main()
