"""A trial that has grown: the design that is now in force, and its events in that design's terms.

More steps need longer arrays, and a new level needs a further column in every action. So a trial
that has grown is replayed from its start in its latest shapes. The file is never rewritten, and the
replay gives the guard the past that it had. It starts with the steps that were first granted, and
`Extend` raises them. What it fits to the history leaves out the columns that were added.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cpcjax._inputs.rows import Runs
from cpcjax._inputs.settings import unchecked
from cpcjax._inputs.values import Data
from cpcjax._tables.encoder import Encoder
from cpcjax._trial.design import Design
from cpcjax._trial.store.events import Add, Ask, Event, Extend, Recalibrate, Tell

Widen = Callable[[Data], Data]  # from encoded actions, or None, to the same in a later encoding


def grown(design: Design, past: Sequence[Event]) -> tuple[Design, list[Event]]:
    """From the first design, and the events as they are stored."""
    events: list[Event] = []
    for event in past:
        if isinstance(event, Extend):
            design = _longer(design, event)
        elif isinstance(event, Add):
            before, design = design.action_encoder, _larger(design, event)
            if event.encoder is not None:
                widen = _widening(before, event.encoder)
                events = [_widened(x, widen) for x in events]
        events.append(event)
    return design, events


def _longer(design: Design, event: Extend) -> Design:
    growth, steps = design.growth, design.settings.steps
    growth = growth._replace(
        first_steps=growth.first_steps or steps,
        search_steps=event.steps if event.is_searching else growth.search_steps or steps,
    )
    return replace(design, settings=unchecked(design.settings, steps=event.steps), growth=growth)


def _larger(design: Design, event: Add) -> Design:
    if event.encoder is not None:
        design = _with_encoder(design, event.encoder)
    assert isinstance(design.candidates, np.ndarray)
    more = event.candidates.reshape(-1, *design.candidates.shape[1:])
    return replace(
        design,
        candidates=np.concatenate([design.candidates, more]),
        costs=None if design.costs is None else np.append(design.costs, event.costs),  # type: ignore[arg-type]
        growth=design.growth._replace(candidates=design.growth.candidates + len(more)),
    )


def _places(old: Encoder, new: Encoder) -> np.ndarray:
    """Where each old column lies among the new ones. A new level follows its category's others."""
    pairs = zip(old.spans, new.spans, strict=True)
    return np.concatenate([now[: len(before)] for before, now in pairs])


def _widening(old: Encoder, new: Encoder) -> Widen:
    places = _places(old, new)

    def widen(actions: Data) -> Data:
        if actions is None:
            return None
        wider = np.zeros((*np.shape(actions)[:-1], len(new.labels)))
        wider[..., places] = actions
        return wider

    return widen


def _runs(runs: Runs | None, widen: Widen) -> Data:
    return runs and replace(runs, action=widen(np.reshape(runs.action, (runs.size, -1))))


def _with_encoder(design: Design, new: Encoder) -> Design:
    old = design.action_encoder
    widen, first = _widening(old, new), np.delete(_places(old, new), design.growth.columns)
    blocks = design.blocks and tuple(
        design.blocks[before.start] for before, now in zip(old.spans, new.spans, strict=True)
        for _ in now
    )  # fmt: skip
    return replace(
        design,
        encoders=replace(design.encoders, action=new),
        names=design.names._replace(action=new.labels),
        candidates=widen(design.candidates),
        safe_actions=widen(design.safe_actions),
        baseline_action=widen(design.baseline_action),
        history=_runs(design.history, widen),
        earlier=_runs(design.earlier, widen),
        blocks=blocks,
        growth=design.growth._replace(
            columns=tuple(np.setdiff1d(np.arange(len(new.labels)), first).tolist())
        ),
    )


def _widened(event: Event, widen: Widen) -> Event:
    """No policy is frozen before candidates are added, so there is no `Confirm` to widen."""
    if isinstance(event, Ask):
        names, seen = ("action", "baseline_action", "baselines"), event.monitored
        return replace(
            event,
            proposal=event.proposal._replace(
                **{name: widen(getattr(event.proposal, name)) for name in names}
            ),
            suggestion=widen(event.suggestion),
            monitored=seen and (seen[0], widen(seen[1])),
        )
    if isinstance(event, Tell):
        return replace(event, action=widen(event.action))
    if isinstance(event, Add):
        return replace(event, candidates=widen(event.candidates))
    if isinstance(event, Recalibrate):
        return replace(event, history=_runs(event.history, widen))
    return event
