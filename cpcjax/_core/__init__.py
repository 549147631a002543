"""The algorithm: its inputs, its state, and `init`, `ask`, `tell` and `recommend`."""
