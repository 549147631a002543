"""Tests of the assumptions that the promises rest on. Each is a `monitor.Monitor`.

overlap       Whether one step is like some calibration rows.
shift         Whether the run as a whole is spread like them.
changepoint   Whether the contexts have changed at some step, where the user expects that they may.
outcome       Whether the baseline's outcome has risen since the history.

An alarm can only make steps fall back, so no monitor can weaken a promise.
"""
