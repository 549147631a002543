"""The finished chunks of a sweep, on disk, so that it can resume."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np

from cpcjax._host import codec
from cpcjax._host.files import refuse_newer, write_atomically

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
Chunk = dict[str, np.ndarray]


def stored_chunk_size(folder: Path) -> int | None:
    """The chunk size of the sweep that was started in this folder, if that can be read."""
    try:
        size = json.loads((folder / MANIFEST).read_text())["chunk_size"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return size if type(size) is int and size > 0 else None


def agrees(fresh: Chunk, stored: Chunk) -> bool:
    """Whether a chunk came out as it was stored, up to rounding and fields that are newer."""
    return all(
        name in stored
        and values.shape == stored[name].shape
        and np.allclose(values, stored[name], rtol=1e-4, atol=1e-8, equal_nan=True)
        for name, values in fresh.items()
        if name not in ("gain_bound_steps", "regret")
    )


def completed(stored: Chunk, fresh: Chunk) -> Chunk:
    """The chunk, with NaN for the regret if a release that had none wrote it."""
    unknown = {"regret": np.full_like(fresh["regret"], np.nan)} if "regret" in fresh else {}
    return unknown | stored


class Checkpoint:
    """A folder with a file for each finished chunk, and `checkpoint.json` to describe the sweep.

    A folder that describes another sweep is refused, so that two are never mixed.
    """

    def __init__(self, folder: Path, description: dict[str, object]) -> None:
        self.folder, self.manifest = folder, folder / MANIFEST
        self.description = json.loads(
            codec.dumps({"format_version": FORMAT_VERSION, **description})
        )
        if not self.manifest.exists():
            return
        try:
            stored = json.loads(self.manifest.read_text())
            version = int(stored["format_version"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.manifest} is damaged: start again in a new folder") from None
        refuse_newer(version, FORMAT_VERSION, self.manifest)
        if changed := [key for key, value in self.description.items() if stored.get(key) != value]:
            raise self.mismatch(", ".join(changed))

    def mismatch(self, what: str) -> ValueError:
        """The error for a sweep that differs from the stored one in `what`."""
        return ValueError(
            f"cannot resume {self.folder}: it was started with other {what}; "
            "repeat those, or use a new folder"
        )

    def read(self, index: int) -> Chunk | None:
        """The chunk, or None if it has to be computed: it is missing, or damaged."""
        try:
            with (
                (self.folder / f"{index}.npz").open("rb") as file,
                np.load(file, allow_pickle=False) as stored,
            ):
                chunk = {name: stored[name] for name in stored.files if name != "format_version"}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        if "status" in chunk:  # 0.1.0 had no shift monitor, so it raised no alarm
            chunk.setdefault("shifted", np.zeros_like(chunk["status"]))
        if "gain_bound" in chunk:  # 0.2.0 did not record which steps each bound covers
            chunk.setdefault("gain_bound_steps", np.zeros(chunk["gain_bound"].shape[:-1], np.int32))
        return chunk if self.manifest.exists() else None

    def write(self, index: int, chunk: Chunk) -> None:
        """Store a chunk. The description goes first, so no chunk is ever there without it."""
        if not self.manifest.exists():
            write_atomically(self.manifest, json.dumps(self.description, indent=1).encode())
        content = io.BytesIO()
        np.savez(content, format_version=FORMAT_VERSION, **chunk)  # type: ignore[arg-type]
        write_atomically(self.folder / f"{index}.npz", content.getbuffer())
