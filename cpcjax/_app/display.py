"""What the command shows in the terminal."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas
    import xarray

_HEADINGS = {
    "flagged": "flagged",
    "violations": "violations",
    "fallbacks": "fallbacks",
    "best_safe_objective": "best safe f",
    "mean_objective": "mean f",
    "regret": "regret",
}


def _estimate(mean: float, half: float) -> str:
    digits = 1 if abs(mean) >= 10 else 2 if abs(mean) >= 1 else 3
    return f"{mean:.{digits}f}" + (f" ±{half:.{digits}f}" if np.isfinite(half) else "")


def print_summary(summary: "pandas.DataFrame", steps: int) -> None:
    """Print a table of means with their 95% intervals, and notes on anything unusual in it."""
    from rich.console import Console
    from rich.table import Table

    axes = list(summary.columns[: summary.columns.get_loc("seeds")])
    headings = {name: heading for name, heading in _HEADINGS.items() if name in summary}
    table = Table(*axes, *headings.values(), box=None, pad_edge=False)
    for column in table.columns[1:]:
        column.justify = "right"
    for row in summary.to_dict("records"):
        place = [row[name] if isinstance(row[name], str) else f"{row[name]:g}" for name in axes]
        table.add_row(*place, *(_estimate(row[name], row[f"{name}_ci"]) for name in headings))
    Console(width=200).print(table)
    baseline = summary["baseline_objective"].mean()
    print(f"Means of {summary['seeds'][0]} seeds, with 95% intervals; counts are of {steps} steps.")
    print(f"f is the objective. Under the baseline, its mean is {baseline:.4g}.")
    if "regret" in summary:
        print("Regret is how far f fell short of the best safe action's, for an average step.")
    if len(unguarded := summary["method"][summary["is_guarded"] == 0].unique()):
        print(f"Run without the guard, and so with no promise: {'; '.join(unguarded)}.")
    if "average_shortfall" in summary:
        print(
            f"In the worst row, a step's outcome was {summary['average_shortfall'].max():.4g} "
            "worse than the baseline's, on average."
        )
    if shortfalls := summary["fallback_shortfalls"].max():
        print(
            f"In the worst row, {shortfalls:.3g} fallbacks in each run fell short of another "
            "baseline or a threshold. The guarantee does not cover those."
        )
    if (infinite := summary["infinite_bounds"].max()) >= 0.02 * steps:  # fewer are odd contexts
        size = summary["effective_sample_size"].min()
        print(
            f"Up to {infinite / steps:.0%} of the bounds were infinite, which forces a fallback "
            f"(effective sample size {size:.0f}): add history, or raise --epsilon."
        )


def print_verdicts(dataset: "xarray.Dataset") -> None:
    """Print a line for each method on how its confirmations ended, over all the table's rows."""
    for method in dataset["methods"].values:
        runs = dataset.sel(methods=method)
        decision, is_right = runs["decision"].values, runs["decision_is_right"].values
        line = (
            f"{method} adopted its recommendation in {np.mean(decision == 1):.0%} of the runs, "
            f"and rejected it in {np.mean(decision == -1):.0%}."
        )
        if decision.any():
            line += f" Of those verdicts, {is_right[decision != 0].mean():.0%} were right."
        print(line)
