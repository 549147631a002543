"""The conformal bound on the baseline's outcome, and the weights of its calibration rows."""
