"""The `cpcjax` command.

`arguments` and `trial_arguments` hold its grammar, and `cli` hands each command to one of these:

    starting   plan, init, extend, recalibrate: from files of past units to a trial
    rounds     ask, sheet, tell, correct, give-up
    ending     status, confirm, recommend, log, report, backup
    sweeps     sweep, reproduce; with `studies` for the problems

The first three call the same service as `Trial` does (see `_trial`). They share `values` for what a
user types, and `speech` for what they write and say.
"""
