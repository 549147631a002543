"""SafeOpt-CPC: the only copy of the algorithm. Sweeps, trials and the pure functions all run this.

ask:   terms = assess(guard, outlook)  →  wish = suggest(memory, terms)  →  permit(guard, wish)
tell:  charge(guard, outcome)          and  learn(memory, observation)

The guard takes nothing from the search but a wish.
"""

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._guard import charge, ledger
from cpcjax._guard import state as guarding
from cpcjax._inputs.arrange import arrange
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.search import Search
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import Task
from cpcjax._inputs.values import Data, read_row
from cpcjax._math.arrays import cast
from cpcjax._records import Brief, Feedback, Observation, Proposal, Terms, Wish
from cpcjax._search.choose import choose
from cpcjax._step import queue
from cpcjax._step.state import State
from cpcjax._streams import Stream


def init(task: Task, settings: Settings, key: Array, always_watch: bool = False) -> State:
    """The first state."""
    return start(prepare(task, settings, key, always_watch)[0], settings)


def prepare(
    task: Task, settings: Settings, key: Array, always_watch: bool = False
) -> tuple[State, Rows]:
    """The half of `init` that all of a seed's runs share, whatever α, ε, η and ω; and x₀."""
    inputs, settings = arrange(task, settings, key), cast(settings, task.dtype)
    guard, first = guarding.init(inputs, settings, key, always_watch)
    brief = Brief(
        candidates=inputs.candidates,
        history=inputs.rows,
        steps=settings.steps,
        key=Stream.SEARCH.of(key),
        safe_actions=inputs.safe_actions,
        train_rows=inputs.train_rows,
        first=first,
        constraints=inputs.constraints,
        settings=settings,
    )
    # Arrays cannot be changed, and their containers are copies, so the guard's stay its own.
    memory = choose(settings, inputs.constraints).init(jax.tree.map(lambda leaf: leaf, brief))
    return State(guard, memory, queue.init(inputs.rows)), first


def start(state: State, settings: Settings, exact: Array | bool = False) -> State:
    """The other half: take α, ε, η and ω. With `exact`, bounds will be the truth, so ε = 0."""
    guard, search = guarding.start(state.guard, settings, exact), _search(state.guard)
    memory = state.memory if search.start is None else search.start(state.memory, guard.omega)
    return State(guard, memory, state.queue)


def ask(
    state: State,
    context: Array,
    baselines: Array,
    suggestion: Array | None = None,
    *,
    outlook: ledger.Outlook | None = None,
    is_guarded: Array | bool = True,
) -> Proposal:
    """The suggestion, or else the search's, if the guard allows it; otherwise the fallback.

    A simulator may hand in an `outlook` that it has computed ahead, and may lift the guard.
    """
    guard, search = state.guard, _search(state.guard)
    outlook = outlook or ledger.foresee(guard, *cast((context, baselines), guard.dtype))
    terms = ledger.assess(guard, outlook)._replace(is_guarded=is_guarded)
    if state.queue is not None and guard.waiting is not None:
        terms = terms._replace(pending=queue.pending(state.queue, guard.waiting))
    if suggestion is not None:
        return ledger.permit(guard, outlook, terms, _as_wish(suggestion, terms))
    wish = jax.lax.cond(
        ledger.has_choice(guard, terms),
        lambda: _as_wish(search.suggest(state.memory, terms), terms),
        lambda: _stay(terms),
    )
    return ledger.permit(guard, outlook, terms, wish)


def hold(state: State, proposal: Proposal, *, outlook: ledger.Outlook | None = None) -> State:
    """Let more steps be asked before this one is told."""
    guard = state.guard
    assert state.queue is not None and guard.waiting is not None
    after = charge.hold(guard, proposal, None if outlook is None else outlook.sighting)
    return State(after, state.memory, queue.add(state.queue, guard.waiting, proposal, guard.issued))


def tell(
    state: State,
    proposal: Proposal,
    objective: Array,
    outcome: Array,
    *,
    outlook: ledger.Outlook | None = None,
    forgive_rounding: Array | bool = True,
) -> tuple[State, Feedback]:
    """Count the step's flag, and let the search learn from it."""
    before = state.guard
    outcome = before.signs * outcome.astype(before.dtype)
    sighting = None if outlook is None else outlook.sighting
    guard, feedback = charge.charge(before, proposal, outcome, sighting, forgive_rounding)
    seen = Observation(
        step=before.issued if proposal.step is None else proposal.step,
        context=jnp.ravel(proposal.context),
        action=jnp.ravel(proposal.action),
        baseline_action=jnp.ravel(proposal.baseline_action),
        objective=objective.astype(before.dtype),
        outcome=outcome,
        q=feedback.q,
        is_flagged=feedback.is_flagged,
        is_fallback=feedback.is_fallback,
    )
    return State(guard, _search(before).learn(state.memory, seen), state.queue), feedback


def recommend(state: State, context: Array, baselines: Array) -> Proposal:
    """The search's best action so far. It is no step, so it has its own β and spends nothing."""
    guard, search = state.guard, _search(state.guard)
    outlook = ledger.foresee(guard, *cast((context, baselines), guard.dtype))
    terms = ledger.assess(guard, outlook, is_step=False)
    if (beta := guard.settings.preset.recommend_beta) is not None:
        terms = terms._replace(beta=jnp.asarray(beta))
    if search.recommend is None:
        return ledger.permit(guard, outlook, terms, _stay(terms))
    return ledger.permit(
        guard, outlook, terms, _as_wish(search.recommend(state.memory, terms), terms)
    )


def _search(guard: guarding.Guard) -> Search:
    return choose(guard.settings, guard.constraints)


def _stay(terms: Terms) -> Wish:
    return Wish(terms.baseline_action, is_probe=jnp.array(False), any_safe=jnp.array(False))


def _as_wish(suggested: Wish | Data, terms: Terms) -> Wish:
    """Whatever a search returned, with the shape and types that the guard expects."""
    if not isinstance(suggested, Wish):
        suggested = Wish(suggested, is_probe=jnp.array(False), any_safe=jnp.array(True))
    like = terms.baseline_action
    action = jnp.asarray(read_row(suggested.action, like.shape, "the suggested action"), like.dtype)
    return Wish(action, jnp.any(suggested.is_probe), jnp.any(suggested.any_safe))
