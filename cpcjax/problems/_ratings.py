"""Finding, fetching and reading the MovieLens 100K ratings."""

import hashlib
import http.client
import io
import urllib.request
import zipfile
from contextlib import suppress

import numpy as np

from cpcjax._host import cache
from cpcjax._host.files import PathLike, as_path, write_atomically
from cpcjax._tables.spelling import decode, read_number, tidy

URL = "https://files.grouplens.org/datasets/movielens/ml-100k.zip"
MD5 = "6e47046882bad158b0efbb84cd5cb987"  # of u.data
MOST_BYTES = 64 * 2**20
MOST_CELLS = 10_000_000  # users × movies, which are held as a dense matrix
_NAMES = (("user",), ("item", "movie"), ("rating",))


def load(data: PathLike | None) -> np.ndarray:
    """Stars as a (users, movies) matrix, 0 where unrated, from a folder, a zip or a file."""
    if data is None:
        return parse(download(), "the downloaded file")
    path = as_path(data)
    if path.is_dir():
        found = [p for p in (path / "u.data", path / "ml-100k" / "u.data") if p.is_file()]
        path = found[0] if found else path / "u.data"
    if not path.is_file():
        raise ValueError(
            f"no ratings at {path}: give the ml-100k folder, its zip or u.data, from {URL}"
        )
    with path.open("rb") as file:
        return parse(_unpack(file.read(MOST_BYTES + 1), str(path)), str(path))


def download() -> bytes:
    """The ratings file, from the cache or else from GroupLens, checked either way."""
    cached = cache.location() / "ml-100k" / "u.data"
    if cached.is_file() and _is_genuine(content := cached.read_bytes()):
        return content
    try:
        with urllib.request.urlopen(URL, timeout=30) as response:
            content = _unpack(response.read(MOST_BYTES + 1), URL)
    except (OSError, http.client.HTTPException) as error:
        raise ValueError(f"could not download MovieLens ({error}): {_by_hand()}") from None
    if not _is_genuine(content):
        raise ValueError(f"the download has the wrong checksum: {_by_hand()}")
    if cache.private_part("ml-100k") is not None:
        with suppress(OSError):  # the ratings are in hand, whether or not they can be kept
            write_atomically(cached, content)
    return content


def _by_hand() -> str:
    return (
        f"get {URL} and pass it with --data. Fetch it by hand, in a browser or on another machine; "
        "then use --data ml-100k.zip, or in Python MovieLens('ml-100k.zip')"
    )


def _is_genuine(content: bytes) -> bool:
    return hashlib.md5(content, usedforsecurity=False).hexdigest() == MD5


def _unpack(content: bytes, source: str) -> bytes:
    """The ratings file itself, taken out of its zip if it is in one."""
    if content.startswith(b"PK") and len(content) <= MOST_BYTES:
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                names = [n for n in archive.namelist() if n.split("/")[-1] == "u.data"]
                if not names:
                    raise ValueError(f"{source} holds no u.data: get {URL}")
                with archive.open(names[0]) as member:
                    content = member.read(MOST_BYTES + 1)
        except zipfile.BadZipFile:
            raise ValueError(f"{source} is a damaged zip file: get it again from {URL}") from None
    if len(content) > MOST_BYTES:
        raise ValueError(f"{source} is over {MOST_BYTES >> 20} MB, so it is not MovieLens 100K")
    return content


def _fields(line: str) -> list[str]:
    """Split a line at the first kind of separator that it holds, or else at spaces."""
    separator = next((s for s in ("\t", ";", "::", "|", ",") if s in line), None)
    return [tidy(field).strip("\"' ") for field in line.split(separator)]


def _whole(field: str) -> int | None:
    """The value of 7, 7,00 or 1.96E+02. 7.000 could be either, and is refused."""
    if field.isascii() and field.isdecimal():
        return int(field)
    values = {read_number(field, mark) for mark in ".,"}
    whole = [int(x) for x in values if x is not None and x.is_integer() and 0 <= x < 1e9]
    return whole[0] if len(whole) == 1 else None


def parse(content: bytes, source: str) -> np.ndarray:
    """Rows of user, movie and stars: in that order, or in the order that a header names."""
    columns = [0, 1, 2]
    rows: dict[tuple[int, int], int] = {}
    for number, line in enumerate(decode(content).splitlines(), start=1):
        fields = _fields(line)
        if not any(fields):
            continue
        values = [_whole(fields[i]) if i < len(fields) else None for i in columns]
        if not rows and sum(field[:1].isdigit() for field in fields) < 2:
            named = [
                [i for i, f in enumerate(fields) if any(w in f.lower() for w in words)]
                for words in _NAMES
            ]
            if all(named) and len({found[0] for found in named}) == 3:
                columns = [found[0] for found in named]
            continue
        user, movie, stars = values
        if user is None or movie is None or stars is None or not 1 <= stars <= 5:
            raise ValueError(
                f"{source}, line {number}: expected a user, a movie and 1 to 5 stars, as whole "
                f"numbers, but found {line[:60]!r}: mend or remove the line"
            )
        if rows.setdefault((user, movie), stars) != stars:
            raise ValueError(
                f"{source}, line {number}: user {user} rated movie {movie} twice: keep one"
            )
    if not rows:
        raise ValueError(f"{source} holds no ratings: expected lines of user, movie, stars, time")
    users, movies = (np.unique(ids, return_inverse=True)[1] for ids in zip(*rows, strict=True))
    shape = users.max() + 1, movies.max() + 1
    if shape[0] * shape[1] > MOST_CELLS:
        raise ValueError(f"{source} has {shape[0]} users and {shape[1]} movies: use MovieLens 100K")
    matrix = np.zeros(shape, np.int8)
    matrix[users, movies] = list(rows.values())
    return matrix
