"""BayBE, with its own defaults, on the two tables of recipes.

    python -m benchmarks.baybe_peer --tables FOLDER

It needs `pip install 'baybe[chem]'`, and does not import cpcjax, so it can have an environment of
its own. It meets the same units as cpcjax does, and starts from the baseline's result in every
context. Where the table has SMILES it gets them, and so its chemical descriptors. It has no
constraint, and it aims at the best recipe found, not at the mean gain.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import records, tables

REPORT = Path(__file__).with_name("baybe.json")
STUDIES = "arylation", "recipes for each step"


def play(table: tables.Table, seed: int) -> np.ndarray:
    """The row of `table.actions` that each of the trial's units gets."""
    import torch
    from baybe import Campaign, parameters
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    def parameter(name: str, values: pd.Series) -> object:
        levels = values.unique().tolist()
        if name.endswith("SMILES"):
            return parameters.SubstanceParameter(name, data={x: x for x in levels})
        if pd.api.types.is_numeric_dtype(values):
            return parameters.NumericalDiscreteParameter(name, levels)
        return parameters.CategoricalParameter(name, levels)

    torch.set_num_threads(1), torch.manual_seed(seed), np.random.seed(seed)
    contexts, actions, outcomes = table.contexts, table.actions, table.outcomes
    space = SearchSpace.from_product([parameter(*x) for x in (*contexts.items(), *actions.items())])
    campaign = Campaign(space, NumericalTarget("yield").to_objective())
    usual = actions.iloc[table.baseline].to_dict()
    campaign.add_measurements(contexts.assign(**usual, **{"yield": outcomes[:, table.baseline]}))
    rows, chosen = {row: i for i, row in enumerate(actions.itertuples(index=False))}, []
    for unit in table.draw(np.random.default_rng(seed))[tables.HISTORY :]:
        if contexts.size:  # only this unit's recipes may be recommended
            own = contexts.iloc[[unit]]
            campaign.toggle_discrete_candidates(own, exclude=False)
            campaign.toggle_discrete_candidates(own, exclude=True, complement=True)
        proposal = campaign.recommend(1)
        chosen.append(rows[next(proposal[actions.columns].itertuples(index=False))])
        campaign.add_measurements(proposal.assign(**{"yield": outcomes[unit, chosen[-1]]}))
    return np.array(chosen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, required=True, help="the folder of the CSV files")
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in STUDIES}
    for seed in range(options.seeds):
        for name, done in runs.items():
            table, started = tables.TUNING[name](options.tables), time.process_time()
            gains = table.gains(seed, play(table, seed))
            done.append(
                {
                    "gain": gains.mean(),
                    "best_gain": gains.max(),
                    "violations": np.mean(gains < -table.omega),
                    "cpu_seconds": time.process_time() - started,
                }
            )
            print(name, seed, done[-1], flush=True)
            records.update(REPORT, name, pd.DataFrame(done).to_dict("list"), format_version=1)


if __name__ == "__main__":
    main()
