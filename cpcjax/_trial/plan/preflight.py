"""What the checks of the assumptions can tell before the first step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._guard.monitors import overlap
from cpcjax._guard.state import Guard
from cpcjax._inputs.values import Data
from cpcjax._step.advice import column_labels, describe_point, explain_alarm, name_the_baseline

MOST_CONTEXTS = 512
NOTABLE = 0.1  # a share of the steps, or of the rows


def doubts(guard: Guard, population: Data) -> list[str]:
    """Warnings for the plan. `population` holds unlabelled contexts of the trial, or is None."""
    if guard.monitors.shift is None or guard.calibration is None:
        return []
    count, found = guard.layout.baselines, [explain_alarm(guard)]
    supports = [
        jax.tree.map(lambda x, i=i: x[i], guard.monitors.shift.support) for i in range(count)
    ]
    for i, support in enumerate(supports):
        whose = "the history" if count == 1 else f"the history of baseline {i}"
        if guard.calibration.weigher.baseline_propensity is None:
            found.append(_several_treatments(support, whose))
        if population is not None:
            found.append(_uncovered(guard, support, population, "the trial's contexts", whose))
        elif count > 1 and guard.layout.context is not None:
            others = [s.points[s.used, s.action_size :] for s in supports if s is not support]
            found.append(_uncovered(guard, support, np.vstack(others), "the other rows", whose))
    return [text for text in found if text]


def unlike_share(guard: Guard) -> float:
    """The share of units that a short history does not cover, though they come from its population.

    The training rows stand in for them, as the check of overlap has not seen those. One that alone
    has some level stands for a unit whose level the history lacks.
    """
    calibration, shift = guard.calibration, guard.monitors.shift
    if calibration is None or shift is None or not guard.settings._switches.enforces_overlap:
        return 0.0
    rows, training = jax.device_get((calibration.rows, calibration.training))
    contexts = training.context[training.used][:MOST_CONTEXTS]
    if not contexts.size or len(contexts) == MOST_CONTEXTS:
        return 0.0  # a long history leaves out next to none
    support = jax.tree.map(lambda x: x[0], shift.support)
    far = np.asarray(_place(support, training.context)[1])[training.used]
    seen = np.vstack([contexts, rows.context[rows.used]])
    is_lone = np.isin(seen, (0, 1)).all(axis=0) & (seen.sum(axis=0) == 1)
    return float(np.mean(far | (guard.layout.marks_unseen & contexts[:, is_lone].any(axis=1))))


def _several_treatments(support: overlap.Support, whose: str) -> str | None:
    actions = np.asarray(support.points)[np.asarray(support.used), : support.action_size]
    counts = np.unique(actions, axis=0, return_counts=True)[1]
    recurring = counts[counts > 1]
    if recurring.sum() <= len(actions) / 2 or recurring.max() > (1 - NOTABLE) * len(actions):
        return None
    return f"{whose} holds {len(counts)} different actions: {name_the_baseline()}"


@jax.jit
def _place(support: overlap.Support, contexts: Array) -> tuple[Array, Array]:
    """Each context with the action of the row whose context is nearest, and whether it is far."""
    size = support.action_size

    def one(context: Array) -> tuple[Array, Array]:
        offsets = (support.points[:, size:] - context) / support.deviation[size:]
        nearest = jnp.argmin(jnp.where(support.used, jnp.sum(offsets**2, axis=1), jnp.inf))
        point = support.points[nearest].at[size:].set(context)
        return point, overlap.is_far(support, overlap.novelty(support, point))

    return jax.lax.map(one, contexts)


def _uncovered(
    guard: Guard, support: overlap.Support, contexts: Data, what: str, whose: str
) -> str | None:
    if not len(contexts):
        return None
    rows = np.random.default_rng(0).permutation(len(contexts))[:MOST_CONTEXTS]
    points, far = _place(support, np.reshape(contexts, (len(contexts), -1))[rows].astype(float))
    if (share := float(far.mean())) < NOTABLE:
        return None
    example = describe_point(support, points[far.argmax()], column_labels(guard.layout))
    return (
        f"{share:.0%} of {what} have no overlap with {whose} (in one, {example}), so such steps "
        "have no bound: add rows like them"
    )
