import gc
import shlex
import sys
import warnings

import jax
import pytest

from cpcjax._app.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder: (status, output, errors).

    Prose is wrapped to a width, so except for a sweep's table the output comes as one line.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    threshold = gc.get_threshold()

    def call(line):
        with warnings.catch_warnings():
            try:
                status = main(shlex.split(line))
            except SystemExit as stop:
                status = stop.code
        output, errors = capsys.readouterr()
        return status, output if line.startswith("sweep") else " ".join(output.split()), errors

    yield call
    jax.config.update("jax_enable_x64", True)
    gc.unfreeze()
    gc.set_threshold(*threshold)
