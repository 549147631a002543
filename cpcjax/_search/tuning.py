"""Every tuned number of the built-in searches, in one record."""

from dataclasses import KW_ONLY

import equinox as eqx

from cpcjax._math.arrays import Scalar


class Tuning(eqx.Module):
    """The constants of the searches. None of them can affect the guarantee.

    The defaults were chosen on the problems of `benchmarks/suite.py` and `benchmarks/tables.py`
    that are not held out, and on the paper's three, with seeds from 10,000 up.
    `python -m benchmarks.defaults ablation` varies this record to show what each ingredient adds.
    Sizes are static, and every other field may be traced.

    A distance is a share of the diagonal of the domain, scaled to a unit cube. "Std" stands for
    standard deviation. A *spread* is the std of the logarithm in a log-normal prior.

    Attributes:
        unguarded_beta: β of GP-UCB, which the comparator without a guard runs.
        probe_beta: A probe needs μ − βσ ≥ 0 at this negative β, so it must only be plausibly safe.
        average_beta: Under the average, a GP's step is affordable if μ − βσ ≥ 0 at this β. The
            guard counts the real cost, so an action may have the benefit of the doubt.
        noisy_tolerance: A tolerance under this many stds of the noise is small. The linear search
            then takes over where it may, and the trust region grows only on clear evidence.
        prior_mean_rows: The fewest values of a target with which it gets a prior mean.
        prior_mean_fence: The history's values are clipped to so many interdecile ranges from their
            median before the prior mean is fitted.
        sample_spread: The longest distance that the first sample of a box or a long table moves.
        sample_narrowing: The factor on that distance from one sample to the next.
        moved_columns: How many columns a sampled move changes, on average.
        swapped_levels: The same for categories, where any change is a large one.
        level_distance: The distance between two levels of a category, as a share of the range of
            a numeric parameter.

        first_pace: At the start, a step may risk this share of (flags left / steps left).
        last_pace: The same at the end. Both are under 1, so that bad luck leaves some flags.
        few_flags: With more flags left than this, luck evens out, and the share rises towards 1.
        largest_beta: The cap on the guard's β while steps are allowed. The price on risk does the
            rest of its work.
        caution: The outcomes' variances are multiplied by 1 + caution · min(β, 2)². A positive β
            means more flags than planned, which suggests that the model is too sure.
        optimism: The factor on `Rules.objective_beta` in the adaptive search.
        few_categories: One step tries a level of every category at once, so the more there are,
            the more it teaches. Beyond this many, the optimism grows in proportion to their number.
        most_breadth: The largest factor by which it grows.
        hurdle: The least upper bound on the gain that is worth a move, in stds of the noise.
        stall_optimism: The further optimism, as a share, after `stall_repeats` repeats of one
            action whose objective has no noise.
        fallback_optimism: How many times `stall_optimism` it may reach while the run falls back.
        stall_repeats: See `stall_optimism`.
        exact_repeats: After this many repeats that all gave the same value again, a target's noise
            counts as a nugget.
        exact_pace: The factor on the risk of a first try, where outcomes repeat exactly.
        pending_radius: The longest distance over which an awaited step lowers the uncertainty.

        first_radius: The trust region's radius at the start.
        least_radius: Its least radius.
        growth_after_gain: The factor on the radius after a move that beat the baseline.
        growth_after_move: The factor after any other move that went well.
        growth_after_fallback: The factor after a fallback, as nothing nearer was worth a try.
        shrinkage: The factor after a flag or a failed run.
        clear_gain: Under a small tolerance, the stds by which a gain must stand out to count.
        faint_signal: That test applies if the objective's noise is over this share of its unit.

        action_length: The prior's median of an action's lengthscale, over √columns.
        context_length: That of a context's, in stds of the column and over √columns.
        level_length: As `action_length`, for a category.
        bend_length: That of the context's place along the prior mean's bend, in its stds.
        prognosis_length: Where there is no bend, that of the prior mean's own value, in its stds.
            This and `effect_variation` hold for an action of categories, and fade out for numbers.
        amplitude: That of the smooth part's std, in the model's unit.
        level_effect: That of a category's main effects, in the model's unit and times √columns.
        slope: The same for a number.
        effect_variation: The share of the main effects' variance that differs between contexts.
        roughness: That of the rough part's std, in the model's unit, if the action is numbers.
        level_roughness: The same if it is categories. A mixed action lies between the two.
        roughness_spread: The spread of those two.
        misfit: That of the noise beyond the history's, in the model's unit.
        prior_mean_error: That of the prior mean's error, in stds of the history's noise.
        shared_spread: The spread of a factor that all the action's lengthscales share.
        column_spread: The spread of each action column's own factor.
        context_spread: The spread of the contexts' shared factor, and of each column's own.
        amplitude_spread: The spread of `amplitude`, and of the main effects.
        noise_spread: The spread of `misfit` and of `prior_mean_error`.
        least_unit: The model's unit is at least this share of ω and of the prior mean's std. The
            first moves are short, so they understate what an action can do.
        warp_softness: How far below its knee the warp bends, in the largest ordinary scale.
        outlier_stds: An objective further than this from its prediction may be an outlier.
        trusted_steps: No objective is an outlier until so many steps have been seen.
        fair_after: After so many steps, a row is no longer kept for having been flagged.
        fit_rate: The learning rate of a fit.
        fit_steps: The steps of gradient descent in a fit.
        fit_rows: The rows that a fit looks at.
        early_fits: The numbers of steps after which the GPs are refitted early on.
        fit_period: They are also refitted after every so many steps.
        settled_after: After so many steps, only every eighth refit moves the kernels.

        bump_width: The lengthscale of the linear search's radial features.
        distance_loss: The loss that its prior expects of an action a whole diagonal away from the
            baseline's, in stds of the noise. It grows with the square of the distance.
        distance_std: The prior std of that loss.
        interaction_std: How much a gain varies with the context, as a share of its prior std.
        prognosis_std: How much it varies with the prognosis, as a multiple of that.
        level_std: The prior std of the prior mean's error, in stds of the noise.
        local_exploration: The weight of uncertainty that concerns only the present context.
        wild_stds: A residual is clipped to this many of its predicted stds.
        most_landmarks: The most radial features.
        most_weights: The most weights. The context keeps as many principal components as fit.

        safeopt_action_length: SafeOpt's guess of an action's lengthscale, over √columns.
        safeopt_context_length: Its guess of a context's, in stds of the column and over √columns.
        safeopt_noise: Its guess of the noise as a share of the signal's std, and about the most
            that its fit gives.
        safeopt_pending_radius: The distance over which an awaited step lowers its uncertainty.
    """

    _: KW_ONLY
    # Shared by several searches.
    unguarded_beta: Scalar = 2.0
    probe_beta: Scalar = -1.5
    average_beta: Scalar = -0.5
    noisy_tolerance: Scalar = 3.0
    prior_mean_rows: Scalar = 4.0
    prior_mean_fence: Scalar = 5.0
    sample_spread: Scalar = 0.3
    sample_narrowing: Scalar = 0.5
    moved_columns: Scalar = 3.0
    swapped_levels: Scalar = 1.0
    level_distance: Scalar = 0.75

    # The adaptive search's acquisition function.
    first_pace: Scalar = 0.9
    last_pace: Scalar = 0.45
    few_flags: Scalar = 10.0
    largest_beta: Scalar = 1.2
    caution: Scalar = 0.3
    optimism: Scalar = 0.68
    few_categories: Scalar = 3.0
    most_breadth: Scalar = 3.0
    hurdle: Scalar = 0.02
    stall_optimism: Scalar = 1.0
    fallback_optimism: Scalar = 4.0
    stall_repeats: Scalar = 6.0
    exact_repeats: Scalar = 3.0
    exact_pace: Scalar = 4.0
    pending_radius: Scalar = 0.1

    # Its trust region.
    first_radius: Scalar = 0.045
    least_radius: Scalar = 0.04
    growth_after_gain: Scalar = 1.35
    growth_after_move: Scalar = 1.1
    growth_after_fallback: Scalar = 1.3
    shrinkage: Scalar = 0.8
    clear_gain: Scalar = 2.5
    faint_signal: Scalar = 0.3

    # Its GPs.
    action_length: Scalar = 0.43
    context_length: Scalar = 4.5
    level_length: Scalar = 0.7
    bend_length: Scalar = 2.5
    prognosis_length: Scalar = 4.0
    amplitude: Scalar = 2.0
    level_effect: Scalar = 1.8
    slope: Scalar = 0.3
    effect_variation: Scalar = 0.35
    roughness: Scalar = 0.003
    level_roughness: Scalar = 0.06
    roughness_spread: Scalar = 0.7
    misfit: Scalar = 0.03
    prior_mean_error: Scalar = 0.2
    shared_spread: Scalar = 0.7
    column_spread: Scalar = 0.55
    context_spread: Scalar = 0.7
    amplitude_spread: Scalar = 0.65
    noise_spread: Scalar = 1.5
    least_unit: Scalar = 0.7
    warp_softness: Scalar = 1.0
    outlier_stds: Scalar = 3.5
    trusted_steps: Scalar = 6.0
    fair_after: Scalar = 128.0
    fit_rate: Scalar = 0.33
    fit_steps: int = eqx.field(static=True, default=4)
    fit_rows: int = eqx.field(static=True, default=48)
    early_fits: tuple[int, ...] = eqx.field(static=True, default=(1, 3, 6, 10))
    fit_period: int = eqx.field(static=True, default=16)
    settled_after: Scalar = 64.0

    # The linear search.
    bump_width: Scalar = 0.3
    distance_loss: Scalar = 3.0
    distance_std: Scalar = 3.0
    interaction_std: Scalar = 0.7
    prognosis_std: Scalar = 1.5
    level_std: Scalar = 0.15
    local_exploration: Scalar = 0.2
    wild_stds: Scalar = 6.0
    most_landmarks: int = eqx.field(static=True, default=12)
    most_weights: int = eqx.field(static=True, default=640)

    # SafeOpt's search.
    safeopt_action_length: Scalar = 0.3
    safeopt_context_length: Scalar = 3.0
    safeopt_noise: Scalar = 0.1
    safeopt_pending_radius: Scalar = 0.05
