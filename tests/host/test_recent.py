"""A process that compiles many programs must not run out of memory mappings."""

import gc

import jax
import numpy as np
import pytest

from cpcjax._host import programs


@pytest.fixture(autouse=True)
def empty(monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})


@pytest.mark.parametrize(("mappings", "room"), [(0, programs.MOST), (10**6, programs.FEWEST + 1)])
def test_the_programs_used_last_stay(monkeypatch, mappings, room):
    monkeypatch.setattr(programs, "_mappings", lambda: mappings)
    monkeypatch.setattr(programs.gc, "collect", lambda: None)
    make = programs.remembered(lambda name: object())
    busy, idle = make("busy"), make("idle")
    for name in range(programs.MOST):
        assert make(name) is make(name) and make("busy") is busy
    assert len(programs._programs) == room and make("idle") is not idle


def test_a_crowded_hosts_own_programs_are_left_alone(monkeypatch):
    monkeypatch.setattr(programs, "_mappings", lambda: 40_000)
    monkeypatch.setattr(programs.gc, "collect", lambda: None)
    traces = []
    theirs, make = jax.jit(lambda x: traces.append(x)), programs.remembered(lambda name: object())
    for name in range(2 * programs.FEWEST):
        theirs(1.0)
        make(name)
    assert len(traces) == 1


def doubled(x):
    return 2 * x


@pytest.mark.slow
def test_a_crowded_process_frees_the_programs_that_it_drops(monkeypatch):
    def compile_each(sizes):
        for size in sizes:
            assert programs.call(doubled, np.ones(size)).tolist() == [2] * size
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(programs, "FEWEST", 2)
    monkeypatch.setattr(programs, "_mappings", lambda: 0)
    gc.collect()
    start = compile_each([1])
    assert compile_each(range(2, 22)) - start >= 20  # the control: with room, every program stays
    monkeypatch.setattr(programs, "_mappings", lambda: 40_000)
    assert compile_each([22]) - start <= 2
