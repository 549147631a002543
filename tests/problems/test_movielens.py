import contextlib
import hashlib
import http.client
import http.server
import io
import ssl
import threading
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest

import cpcjax
from cpcjax.problems import MovieLens, _ratings
from tests.support import clearly_above


@pytest.fixture(scope="module")
def text():
    """Made-up ratings in the format of u.data."""
    rng = np.random.default_rng(0)
    rated = np.argwhere(rng.uniform(size=(150, 40)) < np.linspace(0.95, 0.3, 40))
    return "".join(f"{u + 1}\t{m + 1}\t{rng.integers(1, 6)}\t88125{u:04}\n" for u, m in rated)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("ml-100k/u.data", content)
    return buffer.getvalue()


SAVED_AS = {
    "comma": lambda t: t.replace("\t", ",").encode(),
    "semicolon, header, BOM": lambda t: ("user;item;rating;time\n" + t.replace("\t", ";")).encode(
        "utf-8-sig"
    ),
    "title, blank lines, CRLF": lambda t: (
        ("MovieLens 100K\n\n" + t + "\n\n").replace("\n", "\r\n").encode()
    ),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-be"),
    "other order": lambda t: "\n".join(
        ["time,rating,movieId,userId", *(",".join(r.split()[::-1]) for r in t.splitlines())]
    ).encode(),
    "exponents": lambda t: "\n".join(
        ",".join(f"{int(x):.2E}" for x in row.split()) for row in t.splitlines()
    ).encode(),
    "zip": zipped,
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_ordinary_ways_to_save_the_file(text, way, tmp_path):
    (tmp_path / "u.data").write_text(text)
    (tmp_path / "other").write_bytes(SAVED_AS[way](text))
    expected = np.zeros((150, 40))
    user, movie, stars, _ = np.loadtxt(io.StringIO(text), int).T
    expected[user - 1, movie - 1] = stars
    np.testing.assert_array_equal(_ratings.load(tmp_path / "other"), expected)
    np.testing.assert_array_equal(_ratings.load(tmp_path), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1\t2\t3\t4\n1\t3\t9\t4\n", "line 2: expected"),
        (b"1\t2\t3\t4\n1\t3\n", "line 2: expected"),
        (b"1\t2\t3\t4\n1\t2\t4\t4\n", "twice"),
        (b"", "no ratings"),
        (b"PK\x03\x04 cut short", "damaged zip"),
        (b"1\t2\t3\t4\n", "too few ratings"),
    ],
)
def test_a_bad_file_names_its_fault(content, message, tmp_path):
    (tmp_path / "ratings").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        MovieLens(tmp_path / "ratings")


@contextlib.contextmanager
def serving(content):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(content)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/ml-100k.zip"
        finally:
            server.shutdown()


def test_download_checksum_cache_and_offline(text, tmp_path, monkeypatch):
    monkeypatch.setenv("CPCJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_ratings, "MD5", hashlib.md5(text.encode()).hexdigest())
    with serving(zipped(text[:-20])) as url:
        monkeypatch.setattr(_ratings, "URL", url)
        with pytest.raises(ValueError, match="wrong checksum"):
            _ratings.load(None)
    with pytest.raises(
        ValueError, match=f"could not download .* get {url} and pass it with --data"
    ):
        _ratings.load(None)
    assert not list(tmp_path.iterdir())
    with serving(zipped(text)) as url:
        monkeypatch.setattr(_ratings, "URL", url)
        fetched = _ratings.load(None)
    np.testing.assert_array_equal(
        _ratings.load(None), fetched
    )  # the server is gone: from the cache


@pytest.mark.parametrize(
    "error",
    [ssl.SSLCertVerificationError("certificate has expired"), http.client.IncompleteRead(b"")],
)
def test_a_failed_download_says_how_to_fetch_the_file(error, tmp_path, monkeypatch):
    def refuse(url, timeout):  # it takes no SSL context, so verification cannot be turned off
        raise error

    monkeypatch.setenv("CPCJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(_ratings.urllib.request, "urlopen", refuse)
    with pytest.raises(ValueError, match=r"by hand.*--data ml-100k.zip"):
        _ratings.load(None)


@eqx.filter_jit
def drawn(movielens, key):
    """The split, and all that the optimiser is given."""
    problem, parts = movielens(key), movielens._fit(key)[0]
    history = problem.history
    predictions = jax.vmap(problem.predictor)(history.context, history.action)
    return (
        parts,
        (problem.candidates, history.context, predictions, problem.weights.trial_contexts),
        history,
    )


@pytest.mark.parametrize("logged", [False, True])
def test_no_leaks(text, logged, tmp_path):
    """Changing hidden ratings changes no model. The control changes training ratings."""
    (tmp_path / "u.data").write_text(text)
    movielens, key = MovieLens(tmp_path, logged=logged), jax.random.key(2)
    parts, models, history = jax.device_get(drawn(movielens, key))
    assert (parts.copies[parts.test_users] > 1).any()  # this seed does copy a test user
    assert not (parts.training | parts.calibrating)[parts.test_users].any()
    assert not (parts.training & parts.calibrating).any()

    def after_changing(users):
        stars, cells = movielens._stars.copy(), np.ix_(users, parts.pool)
        stars[cells] = np.where(stars[cells] > 0, stars[cells] % 5 + 1, 0)
        _, new_models, new = drawn(eqx.tree_at(lambda m: m._stars, movielens, stars), key)
        differs = (new.outcome != history.outcome) & history.mask[:, 0]
        return (
            not eqx.tree_equal(jax.device_get(new_models), models),
            differs[:1024].any(),
            differs[1024:].any(),
        )

    assert after_changing(parts.test_users) == (False, False, False)
    assert after_changing(parts.calibrating) == (False, False, True)
    assert after_changing(parts.training) == (True, True, False)


@pytest.mark.release
def test_the_real_file(data, compilations):
    movielens = MovieLens(data / "ml-100k")
    counts = (movielens._stars > 0).sum(axis=0)
    assert counts.sum() == 100_000 and list(np.argsort(-counts)[:5] + 1) == [50, 258, 100, 181, 294]
    runs = cpcjax.sweep(movielens, cpcjax.Settings(omega=0.55), seeds=8, chunk_size=2)
    assert not clearly_above(runs.violations, 10)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.3)
    compilations.clear()
    cpcjax.sweep(movielens, cpcjax.Settings(omega=0.55), seeds=[50, 51], chunk_size=2)
    assert not compilations  # pools of other sizes, under the same compilation


@pytest.mark.release
def test_an_early_success_is_not_repeated_to_the_end(data):
    """Single runs can stall, and rounding decides which, so this is judged over many."""
    runs = cpcjax.sweep(MovieLens(data / "ml-100k"), cpcjax.Settings(omega=1.0), seeds=48)
    early = runs.objective.isel(step=slice(10)).max("step")
    assert clearly_above(runs.best_safe_objective - early, 0)
    assert clearly_above(runs.best_safe_objective, -0.25)
