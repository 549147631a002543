"""The command in real processes: several devices, several machines, a kill, and an installation."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest
import xarray

import cpcjax
from tests.support import ROOT, python

pytestmark = pytest.mark.slow
SWEEP = ["-m", "cpcjax", "sweep", "synthetic", "--preset", "paper", "--omega", "0.1", "1"]
UNEVEN = [*SWEEP, "--seeds", "23"]  # 5 chunks, the last one short


def swept(out, *arguments, **environment):
    done = python(*arguments, "--out", out, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return cpcjax.load_sweep(out)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return swept(tmp_path_factory.mktemp("alone"), *UNEVEN)


@pytest.mark.release
def test_four_devices(alone, tmp_path):
    xarray.testing.assert_allclose(
        swept(tmp_path, *UNEVEN, JAX_NUM_CPU_DEVICES="4"), alone, rtol=1e-10
    )


def by_flags(port, number):
    return ["--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process-id", number], {}


def by_slurm(port, number):
    job = {
        "JOB_ID": "1",
        "STEP_NODELIST": "127.0.0.1",
        "NTASKS": "2",
        "PROCID": number,
        "LOCALID": "0",
    }
    variables = {f"SLURM_{name}": value for name, value in job.items()}
    return ["--coordinator", "auto"], variables | {"JAX_COORDINATOR_PORT": str(port)}


def pair(join, out, *own):
    """Two processes, each with its `own` arguments. Returns their statuses and errors."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, *UNEVEN, "--out", out, *flags, *extra],
            stderr=subprocess.PIPE,
            text=True,
            cwd=ROOT,
            env=environment | variables,
        )
        for (flags, variables), extra in zip((join(port, n) for n in "01"), own, strict=True)
    ]
    try:
        return [(p.communicate(timeout=300)[1], p.returncode) for p in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.release
@pytest.mark.parametrize("join", [by_flags, by_slurm])
def test_two_processes(alone, tmp_path, join):
    assert [status for _, status in pair(join, tmp_path, [], [])] == [0, 0]
    xarray.testing.assert_allclose(cpcjax.load_sweep(tmp_path), alone, rtol=1e-10)


def test_two_processes_with_different_jobs_refuse(tmp_path):
    for errors, status in pair(by_flags, tmp_path, [], ["--alpha", "0.2"]):
        assert status == 1 and "process 1 was given another sweep" in errors
    assert not (tmp_path / "runs.csv").exists()


@pytest.mark.release
def test_a_killed_sweep_resumes(tmp_path):
    arguments, out = [*SWEEP, "--seeds", "300"], tmp_path / "killed"
    with subprocess.Popen([sys.executable, *arguments, "--out", out], cwd=ROOT) as process:
        while len(list(out.glob("checkpoint/*.npz"))) < 3 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (out / "runs.csv").exists()
    refused = python(*arguments, "--alpha", "0.2", "--resume", "--out", out)
    assert refused.returncode == 1 and "other settings" in refused.stderr
    xarray.testing.assert_equal(
        swept(out, *arguments, "--resume"), swept(tmp_path / "whole", *arguments)
    )


def test_the_wheel_runs_outside_the_checkout(alone, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "cpcjax", source / "cpcjax")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    assert (
        python("-m", "pip", "install", "-q", "--no-deps", "--target", site, source).returncode == 0
    )
    assert (site / "cpcjax" / "py.typed").exists()
    done = python(*UNEVEN, "--out", tmp_path / "out", cwd=site)
    assert done.returncode == 0, done.stderr
    xarray.testing.assert_allclose(cpcjax.load_sweep(tmp_path / "out"), alone, rtol=1e-10)
