"""A live experiment: the host's side of `ask` and `tell`.

trial      the public class, which only routes calls
design     what is fixed at the start, and `encoders` for its tables
reading    the user's values on their way in and out, and `batches` and `results` for sheets
earlier    runs from before the trial, and `excluding` for the actions that a step leaves out
functions  the user's predictor and weights, which are called on the host
store/     the events, their file, and the state that replaying them gives
plan/, log, plot, report/   what a person reads before and after
"""
