"""The promises that the guard can make. Each keeps its accounts in a `ledger.Ledger`.

each_step   At most a share α of the steps are more than ω worse than the baseline.
average     The whole run is on average no more than ω worse than the baseline.
randomised  The same, shown by controls in place of a history.
budget      How α is split between the bound's misses and the flags.
"""
