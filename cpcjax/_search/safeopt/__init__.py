"""SafeOpt's search, which with the paper's `Rules` is the paper's algorithm.

It keeps one GP for the objective f and one for each constraint, with kernels that are fixed for the
whole run (`surrogates`). At each step, the safe set holds the candidates whose margin q
has a lower bound μ − βσ of at least 0, at the guard's β. Among them it takes the most uncertain
maximiser or expander, or else the highest upper bound on f (`search`, with `cpcjax.safe_set`). In a
box, the candidates are drawn afresh at every step.

It has no trust region, so its first move may be to the most extreme candidate.
"""
