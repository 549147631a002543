"""A trial in plain words, for someone who did not run it.

summary   where the trial stands; the report and `cpcjax status` both show it
promises  each promise, and how much of it is spent
checks    why steps fell back, the tests of the assumptions, and the warnings
page      the report's file with its table of gains, and a notebook's view, from `templates/`
charts    the coordinates of the report's figures
audit     the corrections, the design and the versions
"""
