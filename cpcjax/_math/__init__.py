"""Private numerical helpers that know nothing of the algorithm."""
