"""A live experiment: the host's side of `ask` and `tell`.

`trial.Trial` and the command are two faces of one service, which is the functions of these modules
on a `Record`:

opening     create a record, with any earlier runs, or load one
asking      decide on some units, with `sheets` for a table of them
telling     results, corrections and renewals, with `matching` and `results` for a returned sheet
extending   more steps, or more candidates
confirming  freeze a `rule`, and read the verdict
finishing   the model's estimates
plan/, log, plot, report/   what a person reads before and after

Below those:

design      what is fixed at the start, with `encoders` for its tables
reading     one unit's values on their way in and out, and `excluding` for what it must not get
functions   the user's predictor and weights, which are called on the host
store/      the events, their file, and the state that replaying them gives
"""
