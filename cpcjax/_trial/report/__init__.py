"""A trial in plain words, for someone who did not run it.

summary   where the trial stands; the report and `cpcjax status` both show it
promises  each promise, and how much of it is spent
checks    the tests of the assumptions, and the warnings
fallbacks why steps took the baseline's action
effects   the table of what each action gains
page      the report's file and a notebook's view, from `templates/`
charts    the coordinates of the report's figures
audit     the corrections, the design and the versions
"""
