"""The default search: GP-UCB in a trust region, with a price on the risk of a flag.

The model. A regression on the history gives each target a prior mean, and a GP models only
the difference from it. That GP is pinned to 0 at the baseline's action (`process`). Its
hyperparameters are refitted as the run goes on (`fitting`), from a bounded set of rows.

The choice. A step takes the action that would gain most if it were repeated until the steps or the
flags ran out (`search`). It keeps to a trust region around the baseline's action and the
actions that went well, which grows with success and shrinks with flags (`memory`).

Read `search` for the outline, then `process`.
"""
