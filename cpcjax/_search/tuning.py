"""Every tuned number of the built-in searches, in one record."""

from dataclasses import KW_ONLY

import equinox as eqx

from cpcjax._math.arrays import Scalar


class Tuning(eqx.Module):
    """The constants of the searches. None of them can affect the guarantee.

    The defaults were chosen on the problems of `benchmarks/` that are not held out, and on the
    paper's three, with seeds from 10,000 up. `python -m benchmarks.defaults ablation` varies this
    record to show what each ingredient adds. Sizes are static, and every other field may be traced.

    A distance is a share of the diagonal of the domain, scaled to a unit cube. "Std" stands for
    standard deviation. A *spread* is the std of the logarithm in a log-normal prior.
    """

    _: KW_ONLY
    # What several searches share.
    unguarded_beta: Scalar = 2.0  # of GP-UCB, which the comparator without a guard runs
    probe_beta: Scalar = -1.5  # a probe needs μ − βσ ≥ 0 at this β: it is only plausibly safe
    average_beta: Scalar = -0.5  # likewise for a GP under the average, whose cost the guard counts
    # A tolerance under this many stds of the noise is small. The linear search then takes over
    # where it may, and the trust region grows only on clear evidence.
    noisy_tolerance: Scalar = 3.0
    prior_mean_rows: Scalar = 4.0  # the fewest values with which a target gets a prior mean
    prior_mean_fence: Scalar = 3.0  # for its fit, values are clipped to so many interdecile ranges
    wild_factor: Scalar = 10.0  # an objective so many times larger than any other is a typing slip
    informative: Scalar = 2.5  # a step teaches little if its variance is under so many noises'
    sample_spread: Scalar = 0.3  # the longest move in the first sample of a box or a long table
    sample_narrowing: Scalar = 0.5  # the factor on that distance from one sample to the next
    moved_columns: Scalar = 3.0  # how many columns a sampled move changes, on average
    swapped_levels: Scalar = 1.0  # the same for categories, where any change is a large one
    level_distance: Scalar = 0.75  # between two levels, as a share of a numeric parameter's range

    # The adaptive search's acquisition function.
    first_pace: Scalar = 0.9  # at first, a step may risk this share of (flags left / steps left)
    last_pace: Scalar = 0.45  # the same at the end; both are under 1, so that bad luck leaves flags
    few_flags: Scalar = 10.0  # with more flags left, luck evens out, and the share rises towards 1
    largest_beta: Scalar = 1.2  # the cap on the guard's β, as the price on risk does the rest
    optimism: Scalar = 0.68  # the factor on `Rules.objective_beta`
    # One step tries a level of every category at once, so the more there are, the more it teaches.
    # Beyond this many, the optimism grows with their number, by at most this same factor.
    few_categories: Scalar = 3.0
    hurdle: Scalar = 0.02  # the least upper bound on a gain that is worth a move, in noise stds
    patience: Scalar = 8.0  # so many steps that teach nothing add `Rules.objective_beta` once more
    exact_repeats: Scalar = 3.0  # after so many repeats gave the same value, the noise is a nugget
    exact_pace: Scalar = 4.0  # the factor on the risk of a first try, where outcomes repeat exactly
    pending_radius: Scalar = 0.1  # the farthest that an awaited step lowers the uncertainty

    # Its trust region.
    first_radius: Scalar = 0.045
    least_radius: Scalar = 0.04
    growth_after_gain: Scalar = 1.35  # the factor on the radius after a move that beat the baseline
    growth_after_move: Scalar = 1.1  # after any other move that went well
    growth_after_fallback: Scalar = 1.3  # after a fallback, as nothing nearer was worth a try
    shrinkage: Scalar = 0.8  # after a flag or a failed run
    clear_gain: Scalar = 2.5  # under a small tolerance, the stds by which a gain must stand out
    faint_signal: Scalar = 0.3  # that applies if the objective's noise is over this share of a unit

    # The medians of its GPs' priors. Sizes are in the model's unit.
    action_length: Scalar = 0.43  # an action's lengthscale, over √columns
    level_length: Scalar = 0.7  # the same for a category
    context_length: Scalar = 4.5  # a context's, in stds of the column and over √columns
    bend_length: Scalar = 2.5  # that of the context's place along the prior mean's bend, in stds
    # Where there is no bend, that of the prior mean's own value, in its stds. This and
    # `effect_variation` hold for an action of categories, and fade out for numbers.
    prognosis_length: Scalar = 4.0
    amplitude: Scalar = 2.0  # the std of the smooth part
    level_effect: Scalar = 1.8  # that of a category's main effects, times √columns
    slope: Scalar = 0.3  # the same for a number
    effect_variation: Scalar = 0.35  # the share of those effects' variance that contexts change
    roughness: Scalar = 0.003  # the std of the rough part, if the action is numbers
    level_roughness: Scalar = 0.06  # if it is categories; a mixed action lies between the two
    misfit: Scalar = 0.03  # the std of the noise beyond the history's
    unknown_noise: Scalar = 0.15  # that of the whole noise, for a target that the history lacks
    prior_mean_error: Scalar = 0.2  # that of the prior mean's error, in stds of the history's noise

    # Their spreads, and their fit.
    spread: Scalar = 0.7  # of the roughness, and of the lengthscales but for the next
    column_spread: Scalar = 0.55  # of each action column's own factor on its lengthscale
    amplitude_spread: Scalar = 0.65  # of `amplitude`, and of the main effects
    noise_spread: Scalar = 1.5  # of `misfit` and of `prior_mean_error`
    # The model's unit is at least this share of ω and of the prior mean's std. The first moves are
    # short, so they understate what an action can do.
    least_unit: Scalar = 0.7
    warp_softness: Scalar = 1.0  # how far below its knee the warp bends, in ordinary scales
    settled_after: Scalar = 64.0  # after so many steps, only every eighth refit moves the kernels
    fair_after: Scalar = 128.0  # after so many steps, no row is kept for having been flagged
    fit_rate: Scalar = 0.33  # the learning rate of a fit
    fit_steps: int = eqx.field(static=True, default=4)  # of gradient descent
    fit_rows: int = eqx.field(static=True, default=48)  # the rows that a fit looks at
    early_fits: tuple[int, ...] = eqx.field(static=True, default=(1, 3, 6, 10))  # after these steps
    fit_period: int = eqx.field(static=True, default=16)  # and after every so many

    # The linear search. Sizes are in stds of the noise.
    bump_width: Scalar = 0.3  # the lengthscale of its radial features
    # The loss that its prior expects of an action a whole diagonal away from the baseline's. It
    # grows with the square of the distance.
    distance_loss: Scalar = 3.0
    randomised_distance_loss: Scalar = 6.0  # under a randomised promise, whose margins are wider
    distance_std: Scalar = 3.0  # that loss's std
    interaction_std: Scalar = 0.7  # how much a gain varies with the context, as a share of its std
    prognosis_std: Scalar = 1.5  # how much it varies with the prognosis, as a multiple of that
    level_std: Scalar = 0.15  # that of the prior mean's error, with up to `LEVEL_ROWS` of history
    local_exploration: Scalar = 0.2  # the weight of uncertainty that concerns only this context
    linear_patience: Scalar = 3.0  # as `patience`
    most_landmarks: int = eqx.field(static=True, default=12)  # the most radial features
    most_weights: int = eqx.field(static=True, default=640)  # the context keeps what fits in these

    # SafeOpt's guesses.
    safeopt_action_length: Scalar = 0.3  # as `action_length`
    safeopt_context_length: Scalar = 3.0  # as `context_length`
    safeopt_noise: Scalar = 0.1  # as a share of the signal's std; about the most that a fit gives
