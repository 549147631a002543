"""The policy that a trial freezes: a short rule over the user's own columns.

A search's recommendation is a function of its model, which a new calibration or a new release would
change. A rule is data. It is stored in the trial's file, and people can apply it without cpcjax.

tree      The rule as it is stored, and as the guard takes it.
fitting   Finding the tree that gains most, by the search's model.
rule      The tree in the user's names and in sentences.
"""
