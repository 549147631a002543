"""Linear Thompson sampling in NumPy: what a round could gain with no guarantee at all.

The outcome is linear in (1, features of the action) ⊗ (1, context). The posterior starts from the
history and is refitted after each round, and every unit gets its own draw of the weights.
"""

import numpy as np
import pandas as pd

SPREAD = 0.25  # of a draw, in posterior standard deviations: the best of 1, 0.5 and 0.25
MOST_EFFECTS = 32  # features of an action, which is enough for every main effect in the tables


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """Standardised numbers, with the median in a gap, and a centred column for each level."""
    numbers = frame.select_dtypes("number")
    numbers = (numbers.fillna(numbers.median()) - numbers.mean()) / numbers.std().replace(0, 1)
    levels = pd.get_dummies(frame.astype(dict.fromkeys(numbers, float)), dtype=float)
    levels = levels.drop(columns=numbers.columns)
    return np.hstack([numbers, levels - levels.mean()]).astype(float)


def play(
    contexts: np.ndarray,
    actions: np.ndarray,
    outcomes: np.ndarray,
    baseline: int,
    history: int,
    batch: int,
    rng: np.random.Generator,
    spread: float = SPREAD,
) -> np.ndarray:
    """The action of each unit after the first `history`, which all took the baseline's."""
    z = np.column_stack([np.ones(len(contexts)), contexts / np.sqrt(contexts.var(axis=0).sum())])
    # Actions are related by a squared-exponential kernel, and measured from the baseline's.
    squares = np.sum((actions[:, None] - actions) ** 2, axis=2)
    values, vectors = np.linalg.eigh(np.exp(-squares / squares.mean()))
    effects = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-3][:, -MOST_EFFECTS:]
    # The history is long enough for a wide prior on what the context does to every action.
    psi = np.column_stack([np.full(len(actions), 10), effects - effects[baseline]])
    centre, size = outcomes[:history, baseline].mean(), psi.shape[1] * z.shape[1]
    precision, moment = np.eye(size), np.zeros(size)
    chosen, energy, told = np.full(history, baseline), 0.0, 0
    while len(chosen) < len(contexts):
        new = np.arange(told, told := len(chosen))
        rows = (psi[chosen[new], :, None] * z[new, None]).reshape(len(new), -1)
        seen = outcomes[new, chosen[new]] - centre
        precision, moment, energy = (
            precision + rows.T @ rows,
            moment + seen @ rows,
            energy + seen @ seen,
        )
        mean, root = np.linalg.solve(precision, moment), np.linalg.cholesky(precision)
        noise = np.sqrt((energy - mean @ moment) / told)
        draws = mean + spread * noise * np.linalg.solve(root.T, rng.normal(size=(size, batch))).T
        draws = draws.reshape(batch, psi.shape[1], -1)
        hoped = np.einsum("ap,upz,uz->ua", psi, draws, z[told : told + batch])
        chosen = np.append(chosen, hoped.argmax(axis=1))
    return chosen[history:]
