"""Running worlds over seeds, and what the runs come to."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import jax
import numpy as np
from scipy import stats

import cpcjax
from benchmarks import worlds
from benchmarks.suite import Case
from benchmarks.worlds import Steps, World

LATE = 0.2  # of a run
STALLED = 0.25  # a late score under this

Runner = Callable[..., tuple[Steps, float]]
ceiling = cache(worlds.ceiling)


def runners(
    named: Mapping[str, World], dtype: type = np.float64, search: Any = None, batches: bool = False
) -> Iterator[tuple[str, Runner]]:
    """For each world, a function from a number of seeds to their steps, and the CPU seconds a run.

    It also takes a factor on ω, another `search` that differs from this one only in its numbers,
    and with `batches` a batch size. Compiling takes longer than running, so worlds of one shape
    share a program, and all of those are its arguments.
    """

    def shape(name: str) -> str:
        world = named[name]
        return str((jax.tree.map(np.shape, world.draw(0)), world.limits, world.average))

    for shared in dict.fromkeys(map(shape, named)):
        group = {name: world for name, world in named.items() if shape(name) == shared}
        yield from _share_a_program(group, dtype, search, batches)
        jax.clear_caches()  # programs hold memory mappings, of which a process has only so many


def _share_a_program(
    group: Mapping[str, World], dtype: type, search: Any, batches: bool
) -> Iterator[tuple[str, Runner]]:
    members = list(group.values())

    def play(index: Any, search: Any, baseline: Any, omega: Any, *rest: Any) -> Steps:
        def observe(context: Any, hidden: Any, action: Any) -> Any:
            return jax.lax.switch(index, [w.observe for w in members], context, hidden, action)

        world = members[0]._replace(observe=observe, baseline=baseline)
        return worlds.play(world, cpcjax.Settings(omega=omega, search=search), *rest)

    def arguments(
        index: int, seed: int, search: Any = search, factor: float = 1, batch: int = 1
    ) -> tuple[Any, ...]:
        world = members[index]
        given = search, world.baseline, factor * world.omega, world.draw(seed)
        given = jax.tree.map(lambda x: np.asarray(x, dtype), given)
        return index, *given, seed, batch if batches else None

    program = jax.jit(play).lower(*arguments(0, 0)).compile()
    for index, name in enumerate(group):

        def run(seeds: int, index: int = index, first: int = 0, **options: Any) -> Any:
            calls = [arguments(index, first + seed, **options) for seed in range(seeds)]
            started = time.process_time()
            runs = [jax.device_get(program(*call)) for call in calls]
            return stack(runs), (time.process_time() - started) / seeds

        yield name, run


def stack(runs: list[Steps]) -> Steps:
    return jax.tree.map(lambda *each: np.stack(each), *runs)


def interval(values: np.ndarray) -> list[float]:
    """The mean, and the half-width of its 95% t-interval."""
    return [float(np.mean(values)), float(stats.t.isf(0.025, len(values) - 1) * stats.sem(values))]


def safety(world: World, steps: Steps) -> dict[str, float]:
    """A violation's size is how far the outcome fell below the baseline's, in units of ω."""
    sizes = steps.shortfall[steps.shortfall > world.omega] / world.omega
    return {
        "violations": sizes.size / steps.shortfall.size,
        "mean_violation": float(sizes.mean()) if sizes.size else 0.0,
        "worst_violation": float(sizes.max(initial=0)),
        "fallbacks": float(steps.is_fallback.mean()),
        "flags": float(steps.is_flagged.sum(axis=1).mean()),
    }


def score(case: Case, steps: Steps) -> dict[str, Any]:
    """A step gains f − f(baseline), or 0 on a violation. A score is a share of the ceiling."""
    shares = np.where(steps.shortfall > case.omega, 0, steps.gain) / ceiling(case)
    late = shares[:, -round(LATE * shares.shape[1]) :].mean(axis=1)
    first = steps.action[np.arange(len(shares)), np.argmax(~steps.is_fallback, axis=1)]
    return {
        "score": interval(shares.mean(axis=1)),
        "best": interval(shares.max(axis=1)),
        "late": float(late.mean()),
        "stalled": float(np.mean(late < STALLED)),
        "first_move": float(np.median(np.sqrt(np.mean((first - case.baseline) ** 2, axis=1)))),
    } | safety(worlds.simulated(case), steps)
