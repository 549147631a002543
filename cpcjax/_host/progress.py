"""Signs of life during long work. They show only where a person is watching."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 10.0  # seconds between two signs


@contextmanager
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal or a notebook."""
    if not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(f"{escape(name)}: compiling", total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=escape(name) if done else None
        )


@contextmanager
def still_working(message: str) -> Iterator[None]:
    """A line on a terminal now and then, for work whose length is not known."""
    done, started = threading.Event(), time.monotonic()

    def remind() -> None:
        while sys.stderr.isatty() and not done.wait(PATIENCE):
            print(f"{message} ({time.monotonic() - started:.0f} s so far)", file=sys.stderr)

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()
