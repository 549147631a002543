"""With a fixed β, do the safe set, the maximisers and the choice agree with safeopt's?

`record` follows cpcjax's own runs and stores each step. Run as a module in safeopt's environment,
this file then asks safeopt about the same observations.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

from benchmarks.data import Kernel

BETA, STEPS, SEEDS = 2.0, 25, 4
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 15)] * 2), axis=-1).reshape(-1, 2)
LINE = np.linspace(0, 1, 60)[:, None]
PROBLEMS = {"1-D": (LINE, 0), "2-D": (GRID, 0), "contextual": (LINE, 1)}


def kernels(points: np.ndarray, contexts: int) -> tuple[Kernel, Kernel]:
    size = points.shape[1]
    f = Kernel(False, 2.0, 0.05, np.full(size, 3.0), np.zeros(0))
    return f, Kernel(False, 1.0, 0.05, np.full(size, 4.0), np.full(contexts, 0.5))


def record(path: Path) -> None:
    import jax

    import cpcjax
    from benchmarks.cases import prior
    from cpcjax._search.interface import SAFEOPT
    from cpcjax._step.step import terms_at
    from cpcjax.safe_set import maximisers

    @jax.jit
    def sets(state: cpcjax.State, proposal: cpcjax.Proposal) -> tuple[jax.Array, jax.Array]:
        scene = state, proposal.context, proposal.baseline_action[None]
        beliefs = SAFEOPT.sets(state.search.memory, terms_at(*scene))
        return beliefs.safe[:-1], maximisers(beliefs.f, beliefs.safe, BETA)[:-1]

    stored = {}
    for name, (points, contexts) in PROBLEMS.items():
        f, q = map(prior, kernels(points, contexts))
        with warnings.catch_warnings(action="ignore"):
            settings = cpcjax.Settings(
                steps=STEPS, preset="paper", beta=BETA, objective_prior=f, outcome_prior=q
            )
        usual, rows = points[len(points) // 2], []
        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)

            def observe(
                action: np.ndarray, side: np.ndarray, rng: np.random.Generator = rng
            ) -> np.ndarray:
                safety = 1.5 - 9 * np.sum((action - 0.5) ** 2) + 0.2 * side.sum()
                return np.array([np.sin(5 * action).sum(), safety]) + 0.05 * rng.normal(size=2)

            sides = rng.uniform(0, 0.4, (STEPS + 1, contexts))
            inputs, values, steps = [np.append(usual, sides[0])], [observe(usual, sides[0])], []
            history = cpcjax.History(
                context=sides[:1] if contexts else None,
                action=[usual],
                objective=values[0][:1],
                outcome=values[0][1:],
            )
            with warnings.catch_warnings(action="ignore"):
                state = cpcjax.init(
                    points, history, settings, constraints=cpcjax.Constraint(threshold=0.0)
                )
            for side in sides[1:]:
                proposal = cpcjax.ask(
                    state, context=side if contexts else None, baseline_action=usual
                )
                steps.append(sets(state, proposal))
                inputs.append(np.append(proposal.action, side))
                values.append(observe(np.asarray(proposal.action), side))
                state, _ = cpcjax.tell(
                    state, proposal, objective=values[-1][0], outcome=values[-1][1]
                )
            rows.append((inputs, values, steps))
        stored |= {f"{name} {i}": np.array(part) for i, part in enumerate(zip(*rows, strict=True))}
    np.savez(path, **stored)


def compare(path: Path) -> dict[str, dict[str, int]]:
    from benchmarks.safeopt_peer import sets

    stored, report = np.load(path), {}
    for name, (points, contexts) in PROBLEMS.items():
        counts, size = np.zeros(5, int), points.shape[1]
        for inputs, values, ours in zip(*(stored[f"{name} {i}"] for i in range(3)), strict=True):
            for t in range(1, STEPS + 1):
                safe, best, index, score = sets(
                    *kernels(points, contexts),
                    points,
                    inputs[:t],
                    values[:t],
                    inputs[t, size:],
                    BETA,
                )
                mine = np.abs(points - inputs[t, :size]).sum(axis=1).argmin()
                tie = mine != index and abs(score[mine] - score[index]) < 1e-6
                counts += (
                    1,
                    (safe == ours[t - 1, 0]).all(),
                    (best == ours[t - 1, 1]).all(),
                    mine == index,
                    tie,
                )
        report[name] = dict(
            zip(("steps", "safe_set", "maximisers", "choice", "ties"), counts.tolist(), strict=True)
        )
    return report


if __name__ == "__main__":
    print(json.dumps(compare(Path(sys.argv[1]))))
