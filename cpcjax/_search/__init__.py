"""Everything that chooses actions. A bug here can waste steps, and cannot break the guarantee.

A search is a value: an instance of `model.Algorithm`, whose methods are pure functions of what
it has learnt. The built-in ones are three models, each explained at the top of its source.

    safeopt/    GPs with fixed kernels, which with the paper's rules give the paper's search.
    adaptive/   The default: GPs that are refitted as the run goes, in a trust region.
    linear      A Bayesian linear model, for outcomes whose noise is large beside the tolerance.

Each gives its posterior in the one form of `posterior`, which works out the safe set. Above that,
`model` makes the choice, the recommendation and the estimates. `tuning` holds every tuned number,
and the other modules are parts that several models use. The rest of the library calls `interface`
and nothing else, and that picks the search which the settings ask for.

Two words are used throughout. A *target* is the objective or one constraint's outcome, with the
objective first. Outcomes are *oriented*: negated where lower is better, so that higher always is.
"""
