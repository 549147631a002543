"""The guard: everything that the guarantee rests on.

The guard never asks how an action was chosen. It bounds the outcome that the baseline would have
had, keeps the accounts of its promises, and allows a suggested action only while those accounts
could bear its worst outcome. No code outside this package changes its state.

Read it in this order:

state          What the guard holds, and how it starts.
permit         Before a step: bound the baseline's outcome, set the terms, and judge an action.
charge         After it: hold the step while its outcome is awaited, and then settle the accounts.
confirm        Freezing a policy at the end of a trial, and reading the verdict on it.
calibration    The conformal bound, with `weighting` for the weights of its rows.
promises/      One ledger for each promise: flags for each step, and two for the average.
monitors/      Tests of the assumptions: overlap, a shift of the contexts, a rise of the outcome.
confirmation/  The statistics of that verdict.
waiting        Steps whose outcomes are awaited, and results that arrive out of order.
renewal        Reweighting and recalibrating after a change of population.
rehearsal      Running the ledgers on the history, for a plan.
rounding       When numbers that differ by rounding are the same, and so which actions are excluded.
diagnostics    The public tools for judging weights.
"""
