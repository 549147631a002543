"""Everything that the guarantee rests on. It never asks how an action was chosen.

state         what the guard holds, and how it starts
ledger        before a step: `foresee` it, `assess` its terms, `permit` a wish
charge        after it: count its flag or its cost
calibration   the conformal bound on what the baseline would have had
waiting       the steps in between, whose outcomes are awaited
average       the promise on average, where that takes the place of flags
slope         the actions that a vouched slope makes certain
overlap       whether one step is like the calibration rows
watch         whether the run is, by bets on its visits to some `regions`
rounding      when numbers that differ by rounding are the same
weighting     the calibration rows' weights; `weight_models` learns those that are not known
budget        the split of α between the bound's misses and flags; `confidence` for one run
changepoint   the detector; `renewal` has the two answers to it
diagnostics   the public tools for judging weights
"""
