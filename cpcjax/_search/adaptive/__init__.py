"""The default search: GP-UCB in a trust region, with a price on the risk of a flag.

The model. A regression on the history gives each target a prior mean, and a GP models only
the difference from it. That GP is pinned to 0 at the baseline's action (`process`). Its
hyperparameters are refitted as the run goes on (`fitting`), from a bounded set of rows (`rows`).

The choice. Let U be an upper confidence bound on an action's gain over the baseline's action, and p
the model's chance of a flag. Repeating the action until the steps or the flags ran out would gain

    U · min(steps left, flags left / p),

and a step takes the action for which this is highest (`acquisition`). Risk is therefore free while
flags are plentiful, and dear when they are few. Only actions in a trust region are considered. That
is the union of balls around the baseline's action and the actions that went well, and its radius
starts small, grows with success and shrinks with flags (`memory`).

Read `search` for the outline, then `process`, `prediction` and `acquisition`. `reports` holds what
is not needed for a step: the recommendation, the estimates and the posteriors for a plot.
"""
