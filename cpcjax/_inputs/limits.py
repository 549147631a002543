"""How much memory a request needs, from its shapes alone."""

MEMORY_LIMIT = 8e9  # bytes
MOST_ROWS = 128  # that the default search remembers, besides a long warm start
WHOLE_TABLE = 256  # the most candidates of a table that it scores at once


def run_bytes(steps: int, points: int, rows: int, columns: int, processes: int, item: int) -> int:
    """An upper estimate for one run of SafeOpt's search, which keeps every step.

    Each GP holds a steps × steps factor, and a table and its products of steps × points. The
    history has `rows` rows of `columns` numbers, and Ŷ expands each row to some 40 features. The
    regressions and the check of overlap hold matrices of columns × columns.
    """
    gps = processes * steps * (3 * steps + 5 * points)
    return item * (gps + (rows + points) * (6 * columns + 80) + 12 * columns**2)


def refuse_over_limit(
    estimate: float,
    what: str = "one run",
    cure: str = "use fewer steps, candidates, columns or history rows",
) -> None:
    """Refuse a request whose estimate, in bytes, is over the limit, before any of it is taken."""
    if estimate > MEMORY_LIMIT:
        raise ValueError(
            f"{what} needs about {estimate / 1e9:,.1f} GB of memory, over the limit of "
            f"{MEMORY_LIMIT / 1e9:.0f} GB: {cure}"
        )
