"""A default sweep beside the same sweep in another release, in turns, each from an empty cache.

    python -m benchmarks.releases FOLDER

FOLDER is a checkout of the other release. The figure is the CPU time of the whole process, with its
compilation. The results go to releases.json.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import records

REPORT, TURNS = Path(__file__).with_name("releases.json"), 3
COMMANDS = "sweep reactor --seeds 64", "sweep synthetic --seeds 64"


def cpu_seconds(release: Path, command: str) -> float:
    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(release), "CPCJAX_CACHE": folder}
        before, call = spent(), [sys.executable, "-m", "cpcjax", *command.split()]
        subprocess.run(call, cwd=folder, env=environment, check=True, capture_output=True)
        return spent() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of the other release")
    releases = Path(__file__).parents[1], parser.parse_args().folder.resolve()
    for command in COMMANDS:
        turns = [[cpu_seconds(release, command) for release in releases] for _ in range(TURNS)]
        ours, theirs = (statistics.median(each) for each in zip(*turns, strict=True))
        found = {"cpu_seconds": ours, "other_release": theirs, "ratio": ours / theirs}
        print(command, found, flush=True)
        records.update(REPORT, command, found, format_version=1)


if __name__ == "__main__":
    main()
