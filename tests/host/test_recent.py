"""A process that compiles many programs must not run out of memory mappings."""

import sys

import numpy as np
import pytest

from cpcjax._host import programs, recent


@pytest.fixture(autouse=True)
def empty(monkeypatch):
    monkeypatch.setattr(recent, "_programs", {})


@pytest.mark.parametrize(("mappings", "room"), [(0, recent.MOST), (10**6, recent.FEWEST + 1)])
def test_the_programs_used_last_stay(monkeypatch, mappings, room):
    monkeypatch.setattr(recent, "_mappings", lambda: mappings)
    monkeypatch.setattr(recent.gc, "collect", lambda: None)
    monkeypatch.setattr(recent.jax, "clear_caches", lambda: None)
    make = recent.remembered(lambda name: object())
    busy, idle = make("busy"), make("idle")
    for name in range(recent.MOST):
        assert make(name) is make(name) and make("busy") is busy
    assert len(recent._programs) == room and make("idle") is not idle


def doubled(x):
    return 2 * x


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows its mappings")
def test_a_crowded_process_gives_its_mappings_back(monkeypatch):
    def compile_each(sizes):
        for size in sizes:
            assert programs.call(doubled, np.ones(size)).sum() == 2 * size
        return recent._mappings()

    monkeypatch.setattr(recent, "FEWEST", 2)
    monkeypatch.setattr(recent, "CROWDED", 0)
    start = compile_each([1])
    monkeypatch.setattr(recent, "CROWDED", 10**9)
    grown = compile_each(range(2, 42))
    assert grown - start >= 40  # the control: with room, every program stays
    monkeypatch.setattr(recent, "CROWDED", 0)
    assert compile_each([42]) - start < (grown - start) / 2
