"""The `cpcjax` command. As the owner of its process, it alone sets JAX's global options."""

import gc
import importlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import jax

from cpcjax._app.arguments import make_parser
from cpcjax._app.flags import warn_of_repeats
from cpcjax._app.values import FLAGS
from cpcjax._host.progress import still_working
from cpcjax._messages import in_the_command
from cpcjax._tables.pages import TableError

PACKAGE = Path(__file__).parents[1]
# Each module has a function for each of its commands, and is imported only for those.
_MODULES = {
    "starting": ("plan", "init", "extend", "recalibrate"),
    "rounds": ("ask", "sheet", "tell", "correct", "give-up"),
    "ending": ("status", "confirm", "recommend", "log", "report", "backup"),
    "sweeps": ("sweep", "reproduce"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one message; CPCJAX_DEBUG=1 shows its traceback."""
    arguments = make_parser().parse_args(argv)
    module = next(name for name, commands in _MODULES.items() if arguments.command in commands)
    simulates = module == "sweeps"
    said: set[str] = set()

    def say(kind: str, message: str) -> None:
        if message not in said:
            said.add(message)
            print(f"cpcjax: {kind}: {message}", file=sys.stderr)

    warnings.showwarning = lambda message, *_, **__: say("warning", str(message))
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal may lack a user's letters.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    jax.config.update("jax_enable_x64", not getattr(arguments, "float32", False))
    gc.set_threshold(100_000)  # imports and tracing make many objects and little garbage
    speaking = in_the_command.set(True)
    try:
        arguments.given = getattr(arguments, "given", [])
        is_grouped = arguments.command in ("plan", "init")  # these group some flags by outcome
        warn_of_repeats([x for x in arguments.given if not (is_grouped and x[0] in FLAGS)])
        commands = importlib.import_module(f"cpcjax._app.{module}")
        waiting = "cpcjax: still working. Large files take time, and so does a first compilation"
        with nullcontext() if simulates else still_working(waiting):
            getattr(commands, arguments.command.replace("-", "_"))(arguments)
    except KeyboardInterrupt:
        resume = "to go on, add --resume and the same --out"
        check = "a trial stores all of a command or none of it, and cpcjax status shows which"
        print(f"cpcjax: interrupted; {resume if simulates else check}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("CPCJAX_DEBUG"):
            raise
        say("error", (simulates and _in_users_code(error)) or _message(error))
        return 1
    finally:
        in_the_command.reset(speaking)
    gc.freeze()  # the process ends here, so a last collection would only cost time
    return 0


def _first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), "")


def _message(error: Exception) -> str:
    """One line, unless the error lists a table's bad cells."""
    if isinstance(error, TableError):
        return str(error)
    kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
    return kind + _first_line(error)


def _in_users_code(error: Exception) -> str | None:
    """The error with its place, if that is in the user's own problem."""
    frames = traceback.extract_tb(error.__traceback__)
    if error.__cause__ is not None:
        frames += traceback.extract_tb(error.__cause__.__traceback__)
    own = [
        frame
        for frame in frames
        if Path(frame.filename).is_relative_to(Path.cwd())
        and not Path(frame.filename).is_relative_to(PACKAGE)
        and not Path(frame.filename).is_relative_to(sys.prefix)
    ]
    if not own:
        return None
    place = f"{Path(own[-1].filename).name}:{own[-1].lineno}"
    return f"{type(error).__name__} at {place}: {_first_line(error)}"
