"""Earlier runs of any actions. They go to the search alone, so no promise can rest on them."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cpcjax._inputs.columns import Names
from cpcjax._inputs.constraints import Constraint, signs
from cpcjax._inputs.history import History, match_names
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.values import Numbers

MOST_EARLIER = 20_000  # rows

# Columns by the names of `History`'s arguments. Unlike a history, they may lack outcomes, as NaN.
Runs = dict[str, Numbers]


def refuse_too_many(rows: int) -> None:
    if rows > MOST_EARLIER:
        raise ValueError(
            f"earlier has {rows:,} runs, over the limit of {MOST_EARLIER:,}: pass a History of the "
            "latest ones, or of a sample"
        )


def read_runs(earlier: History | None, names: Names) -> Runs | None:
    """The argument `earlier` of `init`, with its named columns in the order of `names`."""
    if earlier is None:
        return None
    if not isinstance(earlier, History):
        raise ValueError(
            "earlier must be a cpcjax.History(context=..., action=..., outcome=...). To go on from "
            "a Trial, pass it to a new Trial"
        )
    refuse_too_many(len(earlier.action))
    for part in "context", "outcome":
        found, wanted = getattr(earlier._names, part), getattr(names, part)
        if found and wanted and not {*wanted} <= {*found}:
            raise ValueError(
                f"earlier {part} has the columns {list(found)}, but the history's are "
                f"{list(wanted)}: rename them if they mean the same, or give plain arrays"
            )
    earlier = match_names(earlier, names, strict=False)
    parts = "context", "action", "outcome", "objective", "mask"
    return {part: x for part in parts if (x := getattr(earlier, part)) is not None}


def as_rows(
    runs: Runs | None, layout: Layout, constraints: tuple[Constraint, ...], dtype: DTypeLike
) -> Rows:
    """Flattened and oriented like the history. There may be no rows."""
    runs = runs or {}
    n = len(runs["action"]) if runs else 0

    def matrix(part: str, size: int, like: str) -> jnp.ndarray:
        found = math.prod(runs[part].shape[1:]) if part in runs else 0
        if n and found != size:
            raise ValueError(f"earlier {part} has {found} columns, but needs {size}, {like}")
        return jnp.asarray(runs.get(part, np.zeros(0)), dtype).reshape(n, size)

    used = jnp.asarray(runs.get("mask", np.ones(n, bool)), bool)
    used = used if used.ndim == 1 else used.any(axis=1)
    context = 0 if layout.context is None else math.prod(layout.context)
    outcome = matrix("outcome", len(constraints), "one for each constraint")
    return Rows(
        context=matrix("context", context, "like the history"),
        action=matrix("action", math.prod(layout.action), "like the candidates"),
        outcome=outcome * signs(constraints, dtype),
        objective=jnp.asarray(runs.get("objective", np.full(n, np.nan)), dtype),
        time=jnp.arange(-n, 0).astype(dtype),
        mask=jnp.broadcast_to(used[:, None], (n, layout.baselines)),
    )
