"""The end of a trial: what to recommend, and what each action seems to do."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from cpcjax._host import programs
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.values import Data
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._step import estimates
from cpcjax._step.estimates import Units
from cpcjax._step.state import State
from cpcjax._tables.cells import Cell
from cpcjax._tables.read import count_unread_rows
from cpcjax._trial import excluding
from cpcjax._trial.excluding import Excluded
from cpcjax._trial.reading import Request
from cpcjax._trial.store.events import Ask

if TYPE_CHECKING:
    import pandas

    from cpcjax._trial.store.record import Record

MOST_LISTED = 50  # candidates; of more, `effects` lists only the best few
BEST_FEW = 12
MOST_UNITS = 1_000_000
MOST_TRIED = 32  # of the actions taken, how many of the most frequent are estimated
AT_ONCE = 64  # units are padded to a multiple of this, so that one program serves every table
GAIN_COLUMNS = ("gain", "gain_model_low", "gain_model_high")


def _as_units(record: "Record", requests: Sequence[Request]) -> Units:
    """The units with the values of the user's functions, which only the host can compute."""
    if not record.functions_are_sound():
        raise ValueError(str(Reason.CHANGED_FUNCTION))
    values = jax.tree.map(lambda *rows: np.array(rows), *record.evaluate(requests))
    contexts, baselines = ([getattr(x, part) for x in requests] for part in Request._fields[:2])
    each = excluding.padded([request.excluded for request in requests], record.design)
    excluded = jax.tree.map(lambda *rows: np.array(rows), *each)
    return Units(np.array(contexts), np.array(baselines), values, excluded)


def for_each(
    record: "Record",
    function: Callable[..., PyTree],
    requests: Sequence[Request],
    *rest: np.ndarray,
    state: State | None = None,
    once: bool = False,
) -> PyTree:
    """Call a function of a state and some `Units` on all these units, and join its results."""
    now, each = record.now, []
    for start in range(0, len(requests), AT_ONCE):
        some = requests[start : start + AT_ONCE]
        given = state or now.state, _as_units(record, [*some, *[some[0]] * (AT_ONCE - len(some))])
        each.append(
            jax.device_get(programs.call(function, *given, *rest, keep=now.keep, once=once))
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(requests)], *each)


def past_units(
    record: "Record",
    baselines: np.ndarray | None,
    sample: Callable[..., Units] = estimates.typical_units,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Contexts like the history's, each with these baselines' actions or else with its own."""
    guard, history = record.now.state.guard, record.design.history
    if guard.calibration is not None:
        contexts, own, *_ = jax.device_get(programs.call(sample, guard))
    else:  # with thresholds alone the guard keeps no rows, and the history may have none
        asks = [step.proposal for step in record.now.steps]
        contexts, own = (np.array([getattr(x, n) for x in asks]) for n in ("context", "baselines"))
        if history is not None and len(history.action):
            own = np.reshape(history.action, (len(history.action), 1, -1))
            contexts = own[:, 0, :0] if history.context is None else np.asarray(history.context)
        if not len(own):
            raise ValueError(
                "this trial knows of no units yet: give a context, or tell a step first"
            )
        index = np.linspace(0, len(own) - 1, estimates.SAMPLE).astype(int)
        contexts, own = contexts.reshape(len(own), -1)[index], own[index]
    own = own if baselines is None else np.broadcast_to(baselines, (len(own), *baselines.shape))
    return zip(contexts, own, strict=True)


def _typical_units(
    record: "Record", baselines: np.ndarray | None, excluded: Excluded | None
) -> Units:
    units = past_units(record, baselines)
    return _as_units(record, [Request(*x, None, None, None, excluded) for x in units])


def recommend_overall(
    record: "Record", baselines: np.ndarray, excluded: Excluded | None
) -> Proposal:
    """The best single action for units like the history's. The proposal has no context."""
    units, now = _typical_units(record, baselines, excluded), record.now
    found = programs.call(estimates.recommend_overall, now.state, units, keep=now.keep)
    found = jax.device_get(found)._replace(context=units.contexts[0])
    return record.reader.proposal(Ask(proposal=found))._replace(context=np.zeros(0))  # type: ignore[arg-type]


def refuse_too_many(units: Data) -> None:
    if (count := count_unread_rows(units)) > MOST_UNITS:
        raise ValueError(
            f"units has {count:,} rows, over the limit of {MOST_UNITS:,}: pass the table in parts"
        )


def recommendations(record: "Record", requests: Sequence[Request], id: str) -> "pandas.DataFrame":
    """A row for each unit, with its recommended action and the model's estimate of the gain."""
    if not requests:
        raise ValueError("units has no rows: give a row for each unit to recommend for")
    reader, proposals = record.reader, for_each(record, estimates.recommend_each, requests)
    actions = reader.design.action_encoder.decode(proposals.action.reshape(len(requests), -1))
    notes = {
        "is_fallback": proposals.is_fallback.tolist(),
        "reason": [Reason(int(reason)).name for reason in proposals.reason],
        **{name: x.tolist() for name, x in zip(GAIN_COLUMNS, proposals.gain or (), strict=False)},
    }
    named = {name: cells.tolist() for name, cells in actions.items()}
    return _sheet({id: [request.id for request in requests]}, named, notes)


def _sheet(*parts: dict[str, list[Cell]]) -> "pandas.DataFrame":
    """A frame of these columns. A name that is taken already gets an underscore."""
    from cpcjax._tables.frames import Sheet, as_column

    columns = {}
    for name, cells in (column for part in parts for column in part.items()):
        while name in columns:
            name += "_"
        columns[name] = as_column(cells)
    return Sheet(columns)


def taken(record: "Record") -> np.ndarray:
    """The action of every step that has been told, as rows."""
    width = len(record.design.action_encoder.labels)
    return np.reshape([step.action for step in record.now.steps], (-1, width))


def matches(action: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.isclose(rows, action, rtol=1e-9, atol=1e-12).all(axis=-1)


def estimate_effects(
    record: "Record", baselines: np.ndarray | None, excluded: Excluded | None
) -> tuple[estimates.Effects, np.ndarray]:
    """The actions worth listing, best for the objective first, and how often each was taken."""
    units, now, past = _typical_units(record, baselines, excluded), record.now, taken(record)
    usual = np.asarray(units.baselines[0, 0])
    tried, counts = np.unique(
        past[~record.design.is_astray(past, usual)], axis=0, return_counts=True
    )
    frequent = np.vstack([tried[np.argsort(-counts)], units.baselines[:, 0]])[:MOST_TRIED]
    found = jax.device_get(
        programs.call(estimates.effects, now.state, units, frequent, keep=now.keep)
    )
    is_known = np.arange(len(found.actions)) < len(found.actions) - MOST_TRIED + len(tried)
    listed = np.flatnonzero(is_known & ~found.is_excluded)
    distinct = listed[np.unique(found.actions[listed], axis=0, return_index=True)[1]]
    order = distinct[np.argsort(-found.gain.estimate[0, distinct], kind="stable")]
    candidates = record.design.candidates
    if isinstance(candidates, Box) or len(candidates) > MOST_LISTED:
        order = order[:BEST_FEW]
    actions, gain = found.actions[order], jax.tree.map(lambda x: x[:, order], found.gain)
    times = np.array([matches(action, past).sum() for action in actions], int)
    return estimates.Effects(actions, gain, found.is_safe[order], found.is_excluded[order]), times


def effects(
    record: "Record", baselines: np.ndarray | None, excluded: Excluded | None
) -> "pandas.DataFrame":
    """Each action's estimated gain in every target."""
    found, tried = estimate_effects(record, baselines, excluded)
    prefixes = ["", *(f"{name}_" for name in record.reader.outcome_names)]
    figures = {
        "tried": tried.tolist(),
        **{
            prefix + name: values[target].tolist()
            for target, prefix in enumerate(prefixes)
            for name, values in zip(GAIN_COLUMNS, found.gain, strict=True)
        },
        "is_safe": found.is_safe.tolist(),
    }
    named = record.design.action_encoder.decode(np.asarray(found.actions))
    return _sheet({name: cells.tolist() for name, cells in named.items()}, figures)
