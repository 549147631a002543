"""The randomised comparison that ends a trial with an answer.

The best-looking action of a search is biased upward, and a comparison with the history is open to
drift. So one policy is frozen, and a fair coin offers each later unit that policy or the baseline.

middle       M, the prediction that each result is compared with.
comparison   The frozen policy, an unbiased estimate of each told step's gain, and their sums.
sequences    Confidence sequences on such sums, which may be read after every step.
decision     Adopt, reject or undecided, and about how many more steps an answer would take.
verdict      The record that the user reads, in sentences that claim what is proved and no more.
"""
