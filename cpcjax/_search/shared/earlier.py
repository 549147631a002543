"""Earlier runs: those that the user hands over, and the history's rows of other treatments.

They only lead the search. If they mislead it, the run may gain less, and the guard keeps its
promise all the same.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._records import Brief
from cpcjax._search.shared.prior_mean import evenly_spaced

MOST_EARLIER_ROWS = 96  # that a GP starts from


def earlier_runs(brief: Brief, most: int = MOST_TRAINING_ROWS) -> Rows:
    """At most so many rows. Those that are not `used` are padding."""
    parts = [brief.earlier]
    if brief.has_other_treatments and brief.settings.preset.warm_start:
        history = brief.history
        parts.append(replace(history, mask=history.mask & ~brief.is_usual[:, None]))
    return evenly_spaced(jax.tree.map(lambda *x: jnp.concatenate(x), *parts), most)


def most_telling(rows: Rows, merit: Array, key: Array) -> Rows:
    """The rows that a GP starts from: a quarter are those of highest merit, and the rest are drawn
    at random. The best show where to go, and the others what to avoid and how much was luck."""
    if len(rows) <= MOST_EARLIER_ROWS:
        return rows
    merit = jnp.where(rows.used & jnp.isfinite(merit), merit, -jnp.inf)
    is_best = (merit > jnp.sort(merit)[-1 - MOST_EARLIER_ROWS // 4]).astype(jnp.float32)
    priority = is_best + jax.random.uniform(key, merit.shape, jnp.float32)
    return rows[jax.lax.top_k(jnp.where(rows.used, priority, -1), MOST_EARLIER_ROWS)[1]]
