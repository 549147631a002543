"""A long trial's state after its first so many events, so that opening it need not replay them.

The events remain the record. A snapshot only saves time, and is used only by the very code that
wrote it. One from another release or machine, or one that is damaged, is passed over, and the
events are replayed as usual.
"""

import hashlib
import io
import json
from typing import NamedTuple

import jax
import numpy as np

from cpcjax._host import cache
from cpcjax._host.executables import ForeignError, is_key, outline, rebuild
from cpcjax._records import Feedback
from cpcjax._step.step import State
from cpcjax._trial.store.journal import Journal
from cpcjax._trial.store.replay import Replay

# It is the results that take time to replay. A snapshot is written whole, so the larger it is, the
# more new results it must be worth. The time that goes into snapshots then stays in proportion.
LEAST_STEPS = 75
LEAST_SHARE = 1 / 25  # of all the steps told
MOST_BYTES_A_STEP = 40_000
MOST_BYTES = 500e6  # SQLite holds no value of more than twice this
_CHECKSUM_BYTES = 32


class Snapshot(NamedTuple):
    """What the first `events` led to: the state, and the feedback of each step that was told."""

    events: int
    state: State
    feedback: list[Feedback]


def is_due(state: State, told: int, covered: int) -> bool:
    """Whether to replace a snapshot that has `covered` some of the steps that are `told`."""
    if (new := told - covered) < max(LEAST_STEPS, LEAST_SHARE * told):
        return False
    size = sum(np.size(leaf) * 8 for leaf in jax.tree.leaves(state))
    return size <= min(new * MOST_BYTES_A_STEP, MOST_BYTES)


def _checksum(content: bytes) -> bytes | None:
    """It also covers the code that runs, and is None if that cannot be identified."""
    name = cache.name_for("snapshot")
    return None if name is None else hashlib.sha256(name.encode() + content).digest()


def encode(now: Replay) -> bytes | None:
    """A checksum, a line of JSON and the arrays; or None if the state holds a user's function."""
    fields = zip(*(step.feedback for step in now.steps), strict=True)
    columns = [None if field[0] is None else np.array(field) for field in fields]
    leaves, structure = jax.tree.flatten((now.state, columns))
    keys = {i: str(jax.random.key_impl(x)) for i, x in enumerate(leaves) if is_key(x)}
    try:
        notes = {"structure": outline(structure), "keys": list(keys.items())}
    except ForeignError:
        return None
    file = io.BytesIO()
    file.write(json.dumps(notes).encode() + b"\n")
    for i, leaf in enumerate(leaves):
        np.save(file, jax.random.key_data(leaf) if i in keys else leaf, allow_pickle=False)
    checksum = _checksum(content := file.getvalue())
    return checksum and checksum + content


def read(journal: Journal) -> Snapshot | None:
    """The file's snapshot, if it has one that is whole and that this code wrote."""
    if (stored := journal.read_snapshot()) is None:
        return None
    entries, content = stored[0], stored[1][_CHECKSUM_BYTES:]
    if _checksum(content) != stored[1][:_CHECKSUM_BYTES]:
        return None
    file = io.BytesIO(content)
    notes = json.loads(file.readline())
    structure = rebuild(notes["structure"])
    leaves = [np.load(file, allow_pickle=False) for _ in range(structure.num_leaves)]
    for i, kind in notes["keys"]:
        leaves[i] = jax.random.wrap_key_data(leaves[i], impl=kind)
    state, columns = jax.tree.unflatten(structure, leaves)
    steps = max((len(column) for column in columns if column is not None), default=0)
    rows = zip(*([None] * steps if column is None else column for column in columns), strict=True)
    return Snapshot(entries - 1, jax.device_put(state), list(map(Feedback._make, rows)))
