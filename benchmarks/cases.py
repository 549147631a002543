"""The benchmark's problems, and their runs as tables for the peers."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tinygp import kernels, transforms

import cpcjax
from benchmarks.data import Kernel, Run
from cpcjax._sim.problem import observe
from cpcjax._sim.run import set_up, simulator_keys
from cpcjax._step import step
from cpcjax._step.step import terms_at
from cpcjax.problems import MovieLens, Reactor, Synthetic

F = Kernel(False, 1.0, 0.05, np.array([1.0]), np.zeros(0))
Q = Kernel(False, 1.2, 0.1, np.array([10.0]), np.array([1.0]))


def prior(kernel: Kernel) -> cpcjax.Prior:
    rbf = kernels.ExpSquared(1.0)
    whole = kernel.variance * transforms.Linear(
        np.append(kernel.action_scale, kernel.side_scale), rbf
    )
    context = None if len(kernel.side_scale) else kernels.Constant(1.0)
    return cpcjax.Prior(whole, context_kernel=context, noise=kernel.noise, mean=0.0)


PAPER = cpcjax.Settings(preset="paper")
RBF = replace(PAPER, objective_prior=prior(F), outcome_prior=prior(Q))


class Case(NamedTuple):
    """The paper's rules throughout, T = 100, and each seed at every ω."""

    problem: Any
    settings: cpcjax.Settings
    omega: tuple[float, ...]
    seeds: int
    x64: bool = True


def make_case(name: str, data: str | None) -> Case:
    headline = Case(Synthetic(), RBF, (0.01, 0.1, 0.3, 1.0), 128)
    if name == "movielens":
        return Case(MovieLens(data), PAPER, (0.01, 0.1, 0.3, 0.55, 0.8, 1.0), 16)
    return {
        "headline": headline,
        "float32": headline._replace(x64=False),
        "400 candidates": headline._replace(problem=Synthetic(candidates=400), seeds=32),
        "2,500 candidates": headline._replace(problem=Synthetic(candidates=2500), seeds=4),
        "reactor": Case(Reactor(), PAPER, (0.01, 5.0, 20.0, 40.0), 128),
    }[name]


def _linear(prior: cpcjax.Prior, has_side: bool) -> Kernel:
    """Read back the paper preset's kernel: a constant times a scaled dot product."""
    action = prior.kernel.kernel2.scale
    side = prior.context_kernel.scale if has_side else action[:0]
    return Kernel(True, prior.kernel.kernel1.value, prior.noise, action, side)


def tables(case: Case) -> list[Run]:
    """Every run of the case, by seed and then ω."""

    @jax.jit
    def one_seed(seed: int) -> Run:
        setup = set_up(case.problem, case.settings, jax.random.key(seed))
        state, scenes = step.start(setup.state, case.settings), setup.scenes
        steps, first, linear = (
            case.settings.steps,
            setup.first[0],
            case.settings.outcome_prior is None,
        )
        baselines = scenes.baselines.reshape(steps, -1)
        contexts = baselines[:, :0] if scenes.context is None else scenes.context.reshape(steps, -1)
        everywhere = jax.vmap(jax.vmap(observe, (None, None, None, 0)), (None, 0, 0, None))
        objectives, outcomes = everywhere(
            setup.problem, scenes.noise, scenes.context, jnp.asarray(setup.task.candidates)
        )
        surrogates = state.search.memory.surrogates
        f, q = (s.process.prior for s in (surrogates.objective, *surrogates.constraints))
        return Run(
            f=_linear(f, False) if linear else F,
            q=_linear(q, True) if linear else Q,
            omega=0.0,
            eta=state.guard.schedule.eta,
            alpha_algo=state.guard.schedule.alpha_algo,
            candidates=state.search.memory.domain,
            first_action=first.action,
            first_side=jnp.append(first.context, first.action) if linear else first.context,
            first_objective=first.objective,
            baselines=baselines,
            sides=jnp.hstack([contexts, baselines]) if linear else contexts,
            bounds=jax.vmap(terms_at, (None, 0, 0))(state, contexts, baselines[:, None]).bound[
                :, 0
            ],
            objectives=jnp.hstack([objectives, scenes.objectives]),
            outcomes=jnp.hstack([outcomes[..., 0], scenes.outcomes[..., 0]]),
        )

    drawn = [jax.device_get(one_seed(seed)) for seed in range(case.seeds)]
    return [run._replace(omega=omega) for run in drawn for omega in case.omega]


def _drawn_without_mean(problem: Any, key: jax.Array) -> cpcjax.Problem:
    return replace(problem(key), mean=None)


def without_regret(problem: Any) -> Any:
    """The problem without its `mean`, which a run would evaluate at every candidate."""
    return jax.tree_util.Partial(_drawn_without_mean, problem)


def predrawn(case: Case) -> Any:
    """MovieLens with each seed's factorisation done beforehand, as it is for the peers."""
    keys = jax.vmap(lambda seed: simulator_keys(jax.random.key(seed))[0])(jnp.arange(case.seeds))
    worlds = jax.lax.map(case.problem._fit, keys)

    def problem(worlds: Any, key: jax.Array) -> cpcjax.Problem:
        index = jnp.argmax(keys == key)
        return case.problem._problem(*jax.tree.map(lambda x: x[index], worlds))

    return jax.tree_util.Partial(problem, worlds)
