"""SafeOpt-CPC: the only copy of the algorithm. Sweeps, trials and the pure functions all run this.

ask    The guard sets the terms, the search suggests an action, and the guard permits or refuses it.
hold   The guard counts the step at its worst, so that more can be asked before it is told.
tell   The guard charges the outcome, and the search learns from it.

The guard takes nothing from the search but a suggestion, so no search can break the guarantee.
After `confirm` the search learns no more, and the frozen policy makes the suggestions.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cpcjax._guard import charge, permit
from cpcjax._guard import confirm as confirming
from cpcjax._guard import state as guarding
from cpcjax._guard.calibration import Bound
from cpcjax._guard.confirmation.comparison import PolicyTree
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.permit import Situation
from cpcjax._guard.promises.budget import Fixed
from cpcjax._guard.promises.ledger import Observed
from cpcjax._guard.state import Guard
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.randomness import Stream
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.settings import Settings, unchecked
from cpcjax._inputs.task import Inputs, Task, arrange
from cpcjax._inputs.values import Numbers, read_row
from cpcjax._math.arrays import cast, either, select, usual_promotion, when
from cpcjax._reasons import Reason
from cpcjax._records import Brief, Feedback, Observation, Proposal, Suggestion, Terms
from cpcjax._search import interface as search
from cpcjax._search.interface import SearchState
from cpcjax._search.model import Model
from cpcjax._search.posterior import Beliefs


class State(eqx.Module):
    """Everything that the next step needs, as an immutable pytree.

    Its properties are public. Its fields may change between releases, so do not store a state:
    a `Trial` with a path keeps a run in a form that later releases can open.
    """

    guard: Guard
    search: SearchState

    @property
    def step(self) -> Int[Array, ""]:
        """How many steps have been told."""
        return self.guard.step

    @property
    def flags(self) -> Int[Array, ""]:
        """How many of those were flagged."""
        return self.guard.flags

    @property
    def status(self) -> Int[Array, ""]:
        """0, or the `Reason` why every step will fall back."""
        return self.guard.status

    @property
    def budget(self) -> Int[Array, ""]:
        """The most flags that this run can take, which is fewer than α′T. With a fixed β it is
        T."""
        return self.guard.schedule.budget

    @property
    def epsilon(self) -> Float[Array, " m"]:
        """For each baseline, the chance that its bound misses the outcome that it would have
        had."""
        return self.guard.epsilon

    @property
    def effective_sample_size(self) -> Float[Array, " m"]:
        """How many equally weighted rows each baseline's calibration rows are now worth."""
        # A trial's state is in float64, even in a program that computes in float32.
        is_double = self.guard.dtype == np.float64
        with jax.enable_x64(True) if is_double else nullcontext(), usual_promotion():
            return self.guard.effective_sample_size


def init(task: Task, settings: Settings, key: Array) -> State:
    """The first state."""
    return start(prepare(task, settings, key)[0], settings)


def prepare(task: Task, settings: Settings, key: Array) -> tuple[State, Rows]:
    """The half of `init` that all of a seed's runs share, whatever α, ε, η and ω; and x₀."""
    inputs, settings = arrange(task, settings, key), cast(settings, task.dtype)
    guard, is_usual = guarding.init(inputs, settings, key, always_check=False)
    guard = guarding.with_own_coins(guard, inputs)
    brief = _brief(task, inputs, settings, key, is_usual)
    return State(guard, search.init(choice(guard), brief)), brief.first


def start(state: State, settings: Settings, exact: Array | bool = False) -> State:
    """The other half: take α, ε, η and ω. With `exact`, bounds will be the truth, so ε = 0."""
    guard = _scheduled(guarding.start(state.guard, settings, exact))
    return State(guard, search.start(choice(guard), state.search, guard.omega))


def init_guard(
    task: Task, settings: Settings, key: Array, fixed: Fixed, granted: Array | None = None
) -> tuple[Guard, Array]:
    """The guard's part of `init`, and which rows of the history each baseline could have produced.

    This is for a trial, which warns of a shift under every preset, so the monitors are always on.
    A trial freezes its own policy when `confirm_at` comes. The confirmation that is scheduled here
    serves only a file in which release 0.3.0 began it, and so has that release's M. A trial that
    has been extended starts with fewer steps `granted` than the settings have room for.
    """
    inputs = arrange(task, settings, key)
    guard, is_usual = guarding.init(inputs, cast(settings, task.dtype), key, always_check=True)
    guard = replace(guard, granted=granted)
    return _scheduled(guarding.start(guard, settings, False, fixed), reads_context=False), is_usual


def init_search(
    task: Task, settings: Settings, key: Array, guard: Guard, is_usual: Array
) -> SearchState:
    """The search's part of `init`, after `init_guard`. It may be given fewer steps."""
    own = unchecked(guard.settings, steps=settings.steps)
    brief = _brief(task, arrange(task, settings, key), own, key, is_usual)
    known = search.init(choice(guard), brief, task.added_candidates)
    return search.start(choice(guard), known, guard.omega)


def _brief(task: Task, inputs: Inputs, settings: Settings, key: Array, is_usual: Array) -> Brief:
    """What the search is told. x₀ is the last row that the first baseline could have produced."""
    rows = inputs.rows
    first = rows[len(rows) - 1 - jnp.argmax(is_usual[::-1, :1], axis=0)] if len(rows) else rows
    return Brief(
        candidates=inputs.candidates,
        history=rows,
        steps=settings.steps,
        key=Stream.SEARCH.of(key),
        safe_actions=inputs.safe_actions,
        train_rows=inputs.train_rows,
        first=first,
        constraints=inputs.constraints,
        settings=settings,
        earlier=inputs.earlier,
        is_usual=is_usual.any(axis=1),
        blocks=task.blocks,
        costs=inputs.costs,
        has_other_treatments=inputs.weights.baseline_propensity is not None,
    )


def _scheduled(guard: Guard, reads_context: bool = True) -> Guard:
    guard = confirming.schedule(guard, reads_context)
    if guard.comparison is not None:
        require_a_policy(guard)
    return guard


def situate(
    state: State, context: Numbers, baselines: Numbers, excluded: Exclusion | None = None
) -> Situation:
    unit, excluded = cast(
        (list(map(jnp.asarray, (context, baselines))), excluded), state.guard.dtype
    )
    return permit.situate(state.guard, *unit)._replace(excluded=excluded)


def ask(
    state: State,
    context: Array,
    baselines: Array,
    suggestion: Array | None = None,
    excluded: Exclusion | None = None,
    *,
    situation: Situation | None = None,
    is_guarded: Array | bool = True,
    searches: Array | bool = False,
) -> Proposal:
    """The suggestion, or else the search's, if the guard allows it; otherwise the fallback.

    A simulator may hand in a `situation` that it has computed ahead, and may lift the guard.
    Where `searches` holds, the suggestion is only a placeholder, and the search is asked.
    """
    guard, situation = state.guard, situation or situate(state, context, baselines, excluded)
    terms = permit.assess(guard, situation)._replace(is_guarded=is_guarded)

    own = _for_the_search(guard, terms)

    def searched() -> Suggestion:
        return when(
            permit.needs_a_search(guard, terms),
            lambda _: search.suggest(choice(guard), state.search, own),
            search.stay(terms),
        )

    def explore() -> Suggestion:
        if suggestion is None:
            return searched()
        return when(searches, lambda _: searched(), search.as_suggestion(suggestion, terms))

    def frozen() -> Suggestion:
        return policy(state, situation)

    if guard.comparison is None or guard.has_a_rule:
        chosen = frozen() if guard.has_a_rule else explore()
    else:
        chosen = either(permit.is_confirming(guard), frozen, explore)
    return permit.permit(guard, situation, terms, chosen)._replace(beta=own.beta)


def _for_the_search(guard: Guard, terms: Terms) -> Terms:
    """With the user's own β, if there is one. The guard goes by its own terms whatever this is."""
    if not callable(function := guard.settings.beta):
        return terms
    beta = jnp.asarray(read_row(function(terms), (), "what beta returns"), guard.dtype)[0]
    return terms._replace(beta=jnp.where(jnp.isnan(beta) | (terms.beta == jnp.inf), jnp.inf, beta))


def hold(
    state: State,
    proposal: Proposal,
    *,
    situation: Situation | None = None,
    monitored: tuple[Array, Array] | None = None,
) -> State:
    """Let more steps be asked before this one is told.

    `monitored` is the context and the baselines' actions of another unit of the same batch, for
    the shift monitor to see in place of this one's. It sees a sorted batch shuffled in that way.
    """
    guard, placement = state.guard, situation and situation.placement
    if monitored is not None and guard.monitors.shift is not None:
        placement = guard.monitors.shift.place(*monitored)
    return _unless_frozen(
        State(charge.hold(guard, proposal, placement), state.search),
        lambda known: search.hold(choice(guard), known, proposal, guard.issued),
    )


def tell(
    state: State,
    proposal: Proposal,
    objective: Array,
    outcome: Array,
    *,
    situation: Situation | None = None,
) -> tuple[State, Feedback]:
    """Charge the step's outcome, and let the search learn from it."""
    before, placement = state.guard, situation and situation.placement
    objective, outcome = objective.astype(before.dtype), before.signs * outcome.astype(before.dtype)
    guard, feedback = charge.charge(before, proposal, objective, Observed(outcome), placement)
    seen = Observation(
        step=before.issued if proposal.step is None else proposal.step,
        context=jnp.ravel(proposal.context),
        action=jnp.ravel(proposal.action),
        baseline_action=jnp.ravel(proposal.baseline_action),
        objective=objective,
        outcome=outcome,
        q=feedback.q,
        is_flagged=feedback.is_flagged,
        is_fallback=feedback.is_fallback,
    )
    after = State(guard, state.search)
    return _unless_frozen(after, lambda known: search.learn(choice(guard), known, seen)), feedback


def _unless_frozen(state: State, change: Callable[[SearchState], SearchState]) -> State:
    """Change what the search knows, unless a confirmation has frozen it."""
    guard = confirming.follow(state.guard)
    if guard.comparison is None:
        return State(guard, change(state.search))
    if guard.has_a_rule:
        return state
    return State(guard, when(~confirming.is_frozen(guard), change, state.search))


def policy(state: State, situation: Situation) -> Suggestion:
    """What is recommended for this unit: by the frozen rule or action, or else by the search."""
    guard, frozen = state.guard, state.guard.policy
    terms = confirming.recommendation_terms(guard, situation)
    if frozen is not None and frozen.tree is not None:
        return search.as_suggestion(frozen.tree.action(terms.context, terms.baseline_action), terms)
    chosen = search.recommend(choice(guard), state.search, terms)
    if frozen is None:
        return chosen
    fixed = search.as_suggestion(frozen.action, terms)
    return select(jnp.isnan(fixed.action).any(), chosen, fixed)


def confirm(state: State, action: Array | None = None, excluded: Exclusion | None = None) -> State:
    """Freeze this action, or else the recommendation for each context among those not excluded."""
    if action is None:
        require_a_policy(state.guard)
    return replace(state, guard=confirming.confirm(state.guard, action, excluded))


def freeze(
    state: State, frozen: PolicyTree | Array | None, excluded: Exclusion | None, reads_context: bool
) -> State:
    """`confirm`, for a caller who knows that the policy is a new one. It may be a rule."""
    if frozen is None:
        require_a_policy(state.guard)
    return replace(state, guard=confirming.freeze(state.guard, frozen, excluded, reads_context))


def with_policy_of(state: State, frozen: State) -> State:
    """The state, with the search and the terms that another one froze.

    A correction replays a trial. The policy must stay the one that the evidence is about, even if
    the corrected result is one that the search had learnt from.
    """
    assert frozen.guard.comparison is not None
    return State(confirming.with_policy(state.guard, frozen.guard.comparison.policy), frozen.search)


def verdict(state: State, fills_gaps: Array | bool = True) -> Verdict:
    return confirming.verdict(state.guard, fills_gaps)


def require_a_policy(guard: Guard) -> None:
    if not search.can_recommend(choice(guard)):
        raise ValueError(
            "your search recommends nothing, so there is no policy to confirm: give it "
            "Search(recommend=...), or name the action in confirm(action=...)"
        )


def terms_at(state: State, context: Array, baselines: Array) -> Terms:
    """The guard's terms for a step in this context, as a search would be handed them."""
    return permit.assess(state.guard, situate(state, context, baselines))


def beliefs(
    state: State, context: Array, baselines: Array, actions: Array | None = None
) -> Beliefs:
    """What the model believes at a step in this context."""
    return _believe(state, terms_at(state, context, baselines), actions)


def beliefs_at(state: State, proposal: Proposal) -> Beliefs:
    """The same of the candidates, as it was or would now be under this proposal's terms."""
    guard = state.guard
    bound = Bound(guard.signs * proposal.bound, guard.signs * proposal.prediction, jnp.int32(0))
    baselines = proposal.baseline_action.reshape(1, -1)
    terms = permit.assess(guard, Situation(proposal.context.ravel(), baselines, bound, None))
    return _believe(state, terms._replace(beta=proposal.beta, bound=bound.value), None)


def _believe(state: State, terms: Terms, actions: Array | None) -> Beliefs:
    """A box has no list of candidates, so there the model's shortlist stands in for them. The end
    of the run halts the guard, and changes nothing that the model believes."""
    guard, given = state.guard, (choice(state.guard), state.search)
    terms = _for_the_search(guard, terms)
    terms = terms._replace(halt=jnp.where(terms.halt == Reason.FINISHED, 0, terms.halt))
    if actions is None:
        is_box = isinstance(guard.candidates, Box)
        actions = search.shortlist(*given, terms) if is_box else guard.candidates  # type: ignore[assignment]
    return search.ask(*given, Model.believe, terms, jnp.asarray(actions, guard.dtype))


def choice(guard: Guard) -> search.Choice:
    """All that decides which search runs."""
    return guard.settings, guard.constraints
