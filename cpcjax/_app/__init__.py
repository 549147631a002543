"""The `cpcjax` command.

`arguments` and `trial_arguments` hold its grammar, and `cli` hands each command to one of these:

    starting   plan, init, recalibrate: from files of past units to a trial
    rounds     ask, sheet, tell, correct, give-up
    status     status, in words or as JSON
    ending     confirm, recommend, log, report, backup
    sweeps     sweep, reproduce; with `studies` for the problems, and `display` and `plots`

The first four share `values` for what a user types, `outputs` for the files that they write, and
`speech` for what they say.
"""
