"""A trial in plain words, for someone who did not run it.

summary   where the trial stands, as plain values; the report and `cpcjax status` both show it
promises  each promise, and how much of it is spent
checks    the tests of the assumptions, and what a reader should be warned of
page      the report's file and a notebook's view, from `templates/`
charts    the coordinates of the report's figures
effects   its table of what each action seems to gain
audit     the corrections, the design and the versions
words     numbers and actions as a reader would write them
"""
