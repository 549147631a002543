"""The entries of a trial's file as JSON, and all that is different about those of older formats.

An old entry is never rewritten. It is read with the meaning that it had, and an old step is handed
to today's guard in a form that gives the flag that it had then.
"""

import uuid
from dataclasses import fields

import equinox as eqx
import numpy as np

from cpcjax._guard.promises.budget import Fixed
from cpcjax._guard.state import Guard
from cpcjax._host import codec
from cpcjax._inputs.constraints import Lipschitz, read_lipschitz
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import Names
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS
from cpcjax._messages import phrase
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._step.step import State
from cpcjax._tables.encoder import Encoder
from cpcjax._trial.design import Design
from cpcjax._trial.encoders import Encoders
from cpcjax._trial.functions import Functions
from cpcjax._trial.rule import from_fields, to_fields
from cpcjax._trial.store import recognition
from cpcjax._trial.store.events import (
    Add,
    Ask,
    Confirm,
    Correct,
    Event,
    Extend,
    Recalibrate,
    Reweight,
    Tell,
    now,
)
from cpcjax._version import __version__

_COUNTS = ("reason", "flags_left", "step", "arm")
_PROPOSAL = [  # each field, its value in a format that lacks it, and its type unless that is plain
    (name, Proposal._field_defaults.get(name), np.int32 if name in _COUNTS else None)
    for name in Proposal._fields
]
_KINDS = {
    kind.__name__.lower(): kind
    for kind in (Ask, Tell, Correct, Reweight, Recalibrate, Confirm, Extend, Add)
}

# What each field was, in a file that is too old to have it.
_OLD_DESIGN = {"lipschitz_in_own_units": False, "may_pursue": False, "baseline_action": None}
_OLD_EVENT = {
    "settles_evidence_first": False,
    "forgive_rounding": False,
    "lipschitz_in_own_units": False,
}


def design_entry(design: Design, guard: Guard) -> codec.Json:
    """The design with the ε, η and margins that its guard chose. In the file the encoders are
    called the "vocabulary"."""
    entry = {
        x.name: getattr(design, x.name) for x in fields(design) if x.name not in ("fixed", "growth")
    }
    entry |= {"vocabulary": vars(entry.pop("encoders")), "names": design.names._asdict()}
    entry |= {"epsilon": guard.epsilon, "eta": guard.schedule.eta, "account": guard.margins}
    entry |= {"samples": recognition.sample_settings(design), "cpcjax": __version__, "at": now()}
    return codec.encode(entry | {"token": uuid.uuid4().hex})  # so that no two trials start alike


def read_design(entry: codec.Json, settings: Settings | None) -> Design:
    """The stored design. The ε, η and margins that it had stay, whatever a release prefers."""
    if settings is not None and codec.encode(settings) != entry["settings"]:
        raise ValueError("these are not the trial's settings, which cannot change: pass the same")
    try:
        settings = settings or codec.decode(entry["settings"])
    except codec.NeedsCodeError:
        raise ValueError(
            "this trial's settings hold a function, and functions are never stored: "
            + phrase("pass the same settings to Trial.load", "it can be run only from Python")
        ) from None
    stored = _OLD_DESIGN | codec.decode(entry | {"settings": None}) | {"settings": settings}
    if settings._fixed_beta is None:
        epsilon = np.where(stored["epsilon"].all(), stored["epsilon"], np.nan)
        stored["fixed"] = Fixed(epsilon, np.asarray(stored["eta"], float))
    stored["names"] = names = Names(**stored["names"])
    plain = {x: Encoder.of_reals(y) for x in ("context", "action") if (y := getattr(names, x))}
    stored["encoders"] = Encoders(**stored.get("vocabulary") or plain)  # type: ignore[arg-type]
    stored |= {x: Runs(**stored[x]) for x in ("history", "earlier") if stored.get(x)}
    return Design(**{x.name: stored[x.name] for x in fields(Design) if x.name in stored})


def event_entry(event: Event) -> codec.Json:
    """One flat object, with the reason by its name."""
    entry = dict(vars(event))
    if proposal := entry.pop("proposal", None):
        entry |= proposal._asdict() | {"reason": Reason(int(proposal.reason)).name}
        # The first follows from the action, and only a recommendation has the second.
        del entry["named"], entry["gain"]
    if rule := entry.get("rule"):
        entry["rule"] = to_fields(rule)
    return codec.encode({"event": type(event).__name__.lower()} | entry)


def read_event(entry: codec.Json, design: Design, functions: Functions) -> Event:
    """The inverse of `event_entry`."""
    stored = _OLD_EVENT | codec.decode(entry)
    if (kind := _KINDS.get(stored["event"])) is None:
        raise ValueError(f"unknown event {stored['event']!r} in the trial's file: upgrade cpcjax")
    if kind is Ask:
        stored["reason"] = Reason[stored["reason"]].value
        stored["proposal"] = Proposal._make(
            None if (x := stored.get(name, default)) is None else np.asarray(x, dtype)
            for name, default, dtype in _PROPOSAL
        )
    if rule := stored.get("rule"):
        stored["rule"] = from_fields(rule)
    if kind is Recalibrate:
        stored["history"] = Runs(**stored["history"])
        if "baseline_propensity" not in stored["values"]:  # format 1 did not store propensities
            again = Recalibrate.on(stored["history"], functions.only(*WEIGHT_FUNCTIONS), design)
            stored["values"] = {**again.values, **stored["values"]}
    return kind(**{name: stored[name] for name in kind.__dataclass_fields__ if name in stored})


def as_judged(proposal: Proposal, result: Tell, guard: Guard) -> Proposal:
    """Format 1 flagged a step that fell short by rounding alone. Such a step has its bound moved
    by a few more units in the last place, which today's guard does not forgive."""
    if result.forgive_rounding:
        return proposal
    sign = np.where([c.minimize for c in guard.constraints], -1, 1)
    omega = np.asarray(guard.ledgers.each_step.omega)
    q = sign * result.outcome - sign * proposal.bound + omega
    nudge = 16 * np.finfo(float).eps * (abs(result.outcome) + omega)
    return proposal._replace(
        bound=proposal.bound + sign * np.where((q < 0) & (q > -nudge), nudge, 0)
    )


def misapplied_lipschitz(design: Design) -> Lipschitz | None:
    """The constants by which an older release judged this trial's steps, if they were wrong."""
    if design.lipschitz is None or design.lipschitz_in_own_units:
        return None
    encoder = design.action_encoder
    former = read_lipschitz(design.constraints, Encoder.of_reals(encoder.labels), float)
    assert former is not None
    # A category with a single level cannot change, so its constant never mattered.
    fixed = [group[0] for group in encoder.one_hot_groups if len(group) == 1]
    then, now = (np.delete(x.constants, fixed, axis=1) for x in (former, design.lipschitz))
    is_same = np.array_equal(then, now, equal_nan=True) and not design.lipschitz.is_log.any()
    return None if is_same else former


def with_lipschitz(state: State, constants: Lipschitz | None) -> State:
    """For the steps that were told under `misapplied_lipschitz`, and to change back after them."""
    return eqx.tree_at(lambda x: x.guard.ledgers.each_step.lipschitz, state, constants)


def explain_misapplied(design: Design, is_waiting: bool) -> str:
    """The warning on opening a trial whose Lipschitz constant an older release misapplied."""
    columns = design.action_encoder.columns
    names = [column.name for column in columns if column.log or column.is_category]
    unfinished = (
        " Proposals of the older release that still await their outcomes may be unsafe. Where it "
        "is not too late, take the baseline's action instead, and say so with tell(action=...)."
    )
    return (
        f"this trial was made by an older release, which misapplied lipschitz to {names}: it took "
        "the slope of a logarithm, or gave a change of category a size. Steps that it took for "
        "certain to be safe may not have been, so the promise does not cover them, and their flags "
        "stay as they were counted. From now on the constant is in your own units, and a change of "
        f"category is a risky step unless lipschitz names that column.{unfinished * is_waiting}"
    )
