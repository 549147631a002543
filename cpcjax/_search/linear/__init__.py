"""The search for noisy outcomes: LinUCB on a Bayesian linear model.

Under an average or a Lipschitz constant, ω is often a fraction of the noise. One outcome then says
little, and a local GP of a hundred rows cannot find its way. This search instead pools every step,
however many there are, into one regression (`model`), and takes the affordable action with the
highest upper confidence bound on its gain (`search`).

In a round, it counts the information that the awaited steps will bring, which needs no outcome.
The bound of an action then falls with every unit that is given it, as fast as the noise allows, so
the round is shared among the actions that may be best (as in GP-BUCB).
"""
