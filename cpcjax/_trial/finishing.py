"""The end of a trial: what to recommend, and what each action seems to do."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from cpcjax._host import programs
from cpcjax._inputs.candidates import Box
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._step import estimates
from cpcjax._step.estimates import Units
from cpcjax._step.step import State
from cpcjax._tables.read import Cell
from cpcjax._trial.excluding import Excluded
from cpcjax._trial.reading import Request
from cpcjax._trial.store import compiled
from cpcjax._trial.store.compiled import Loop
from cpcjax._trial.store.events import Ask
from cpcjax._trial.store.record import Record

if TYPE_CHECKING:
    import pandas

MOST_LISTED = 50  # candidates; of more, `effects` lists only the best few
BEST_FEW = 12
MOST_TRIED = 32  # of the actions taken, how many of the most frequent are estimated
GAIN_COLUMNS = ("gain", "gain_model_low", "gain_model_high")


def for_each(
    record: Record,
    loop: Loop,
    requests: Sequence[Request],
    *shared: np.ndarray,
    state: State | None = None,
    once: bool = False,
) -> PyTree:
    """What one of the trial's loops says of all these units."""
    record.require_sound_functions()
    return compiled.run(loop, *record.units(requests, state), *shared, once=once)[1]


def recommend(record: Record, request: Request) -> Proposal:
    """The search's best action for this unit. It is no step, so nothing is stored."""
    (found,) = compiled.rows_of(compiled.run(compiled.recommending, *record.units([request]))[1])
    return record.reader.proposal(Ask(proposal=found, given=request.given))


def past_units(
    record: Record,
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
        if history is not None and history.size:
            own = np.reshape(history.action, (history.size, 1, -1))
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
    record: Record, baselines: np.ndarray | None, excluded: Excluded | None
) -> Units:
    record.require_sound_functions()
    requests = [Request(*x, excluded=excluded) for x in past_units(record, baselines)]
    return jax.tree.map(lambda *rows: np.array(rows), *record.units(requests)[1])


def recommend_overall(record: Record, baselines: np.ndarray, excluded: Excluded | None) -> Proposal:
    """The best single action for units like the history's. The proposal has no context."""
    units, now = _typical_units(record, baselines, excluded), record.now
    found = programs.call(estimates.recommend_overall, now.state, units)
    found = jax.device_get(found)._replace(context=units.contexts[0])
    return record.reader.proposal(Ask(proposal=found))._replace(context=np.zeros(0))  # type: ignore[arg-type]


def recommendations(record: Record, requests: Sequence[Request], id: str) -> "pandas.DataFrame":
    """A row for each unit, with its recommended action and the model's estimate of the gain."""
    if not requests:
        raise ValueError("units has no rows: give a row for each unit to recommend for")
    reader, proposals = record.reader, for_each(record, compiled.recommending, requests)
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


def taken(record: Record) -> np.ndarray:
    """The action of every step that has been told, as rows."""
    width = len(record.design.action_encoder.labels)
    return np.reshape([step.action for step in record.now.steps], (-1, width))


def matches(action: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.isclose(rows, action, rtol=1e-9, atol=1e-12).all(axis=-1)


def estimate_effects(
    record: Record, baselines: np.ndarray | None, excluded: Excluded | None
) -> tuple[estimates.Effects, np.ndarray]:
    """The actions worth listing, best for the objective first, and how often each was taken."""
    units, now, past = _typical_units(record, baselines, excluded), record.now, taken(record)
    usual = np.asarray(units.baselines[0, 0])
    tried, counts = np.unique(
        past[~record.design.is_astray(past, usual)], axis=0, return_counts=True
    )
    frequent = np.vstack([tried[np.argsort(-counts)], units.baselines[:, 0]])[:MOST_TRIED]
    found = jax.device_get(programs.call(estimates.effects, now.state, units, frequent))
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
    record: Record, baselines: np.ndarray | None, excluded: Excluded | None
) -> "pandas.DataFrame":
    """Each action's estimated gain in every target."""
    found, tried = estimate_effects(record, baselines, excluded)
    prefixes = ["", *(f"{name}_" for name in record.design.outcome_names)]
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
