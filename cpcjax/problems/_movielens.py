"""MovieLens 100K by the paper's protocol, drawn anew for each seed inside the compiled program."""

import os
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History
from cpcjax._inputs.weights import Weights
from cpcjax._math.arrays import dot, usual_promotion
from cpcjax._math.linalg import minimise
from cpcjax._sim.problem import Problem
from cpcjax.problems import _ratings

FACTORS = 20  # features of each user and each movie
TOP = 5  # movies that the first baseline recommends
TEST_USERS = 5
POOL = 256  # movies at most; a smaller pool is padded
TRAIN_SHARE = 0.3  # of the other users; the rest calibrate
TRAIN_ROWS = 1024
CALIBRATION_ROWS = {False: 3072, True: 32_768}  # by whether the history is logged
UNLABELLED = 100  # draws of the test users, from which the density ratio is learned
PENALTY = 4.0  # on the squared features, in the factorisation


class Division(NamedTuple):
    """Who plays which part. Bootstrap copies of a user are a count, so they cannot be parted."""

    copies: Int[Array, " users"]
    top: Int[Array, " top"]  # the most rated movies, most rated first
    test_users: Int[Array, " test_users"]
    pool: Bool[Array, " movies"]  # rated by every test user
    training: Bool[Array, " users"]
    calibrating: Bool[Array, " users"]
    popularity: Float[Array, " movies"]  # relative to the most rated movie


def _largest(values: Array, count: int) -> Array:
    return jax.lax.top_k(values.astype(jnp.float32), count)[1]


def split(stars: Array, key: Array) -> Division:
    """Bootstrap the users, and greedily find five who share the top movies and many others."""
    users, rated = len(stars), stars > 0
    bootstrap_key, part_key = jax.random.split(key)
    copies = jnp.bincount(jax.random.randint(bootstrap_key, (users,), 0, users), length=users)
    counts = dot(copies.astype(float), rated.astype(float))
    top = _largest(counts, TOP)

    def pick(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        pool, eligible = carry
        user = jnp.argmax(jnp.where(eligible, jnp.sum(rated & pool, axis=1), -1))
        return (pool & rated[user], eligible.at[user].set(False)), user

    start = jnp.ones(stars.shape[1], bool), (copies > 0) & rated[:, top].all(axis=1)
    (pool, _), test_users = jax.lax.scan(pick, start, length=TEST_USERS)
    others = (copies > 0).at[test_users].set(False)
    training = others & jax.random.bernoulli(part_key, TRAIN_SHARE, (users,))
    return Division(
        copies, top, test_users, pool, training, others & ~training, counts / counts.max()
    )


def factorise(stars: Array, parts: Division, key: Array) -> tuple[Array, Array, Array]:
    """Factorise the ratings into user features, movie features and the mean rating.

    Of the pool's ratings, only the training users' are used. The factorisation is the predictor Ŷ,
    so it must not see the ratings that calibrate the bound or that the test users will give.
    """
    weights = (stars > 0) * parts.copies[:, None] * (parts.training[:, None] | ~parts.pool)
    ratings, weights = (stars.astype(jnp.float32) - 1) / 4, weights.astype(jnp.float32)
    mean = jnp.average(ratings, weights=weights)

    def loss(factors: Array) -> Array:
        errors = dot(factors[: len(stars)], factors[len(stars) :].T) + mean - ratings
        return jnp.sum(weights * errors**2) + PENALTY * jnp.sum(factors**2)

    start = 0.05 * jax.random.normal(key, (sum(stars.shape), FACTORS), jnp.float32)
    factors = minimise(loss, start, steps=30, rate=0.05).astype(float)
    return factors[: len(stars)], factors[len(stars) :], mean.astype(float)


def sample_rows(counts: Array, size: int, key: Array) -> tuple[Array, Array, Array]:
    """Up to `size` of the rows that `counts` holds, evenly spaced and then shuffled, and a mask."""
    total = counts.sum()
    position = jax.random.permutation(key, size)
    spaced = jnp.floor(position * jnp.maximum(total / size, 1)).astype(int)
    flat = jnp.searchsorted(
        jnp.cumsum(counts.ravel()), spaced % jnp.maximum(total, 1), side="right"
    )
    return *jnp.unravel_index(flat, counts.shape), position < total  # type: ignore[return-value]


class MovieLens(eqx.Module):
    """Recommend little-known movies that are rated nearly as well as a popular one.

    Actions are the features of movies that five test users have all rated, and the context is one
    of those users' features. f = −popularity, and Y is the rating, scaled to [0, 1]. The first
    baseline recommends one of the five most rated movies; the second, the most rated.

    Args:
        data: The ml-100k folder, its zip or its ratings file. By default it is downloaded once.
        baselines: How many baselines there are: 1 or 2.
        logged: The history is all the other users' ratings of the pool, with estimated
            propensities, and not just those of the baselines' movies.
    """

    _stars: Int[Array, "users movies"]
    baselines: int = eqx.field(static=True)
    logged: bool = eqx.field(static=True)

    def __init__(
        self,
        data: str | os.PathLike[str] | None = None,
        *,
        baselines: int = 1,
        logged: bool = False,
    ) -> None:
        if baselines not in (1, 2):
            raise ValueError(f"MovieLens has 1 or 2 baselines, not {baselines}")
        stars = _ratings.load(data)
        top = np.argsort(-(stars > 0).sum(axis=0))[:TOP]
        if len(top) < TOP or (stars[:, top] > 0).all(axis=1).sum() < 6 * TEST_USERS:
            raise ValueError(
                f"too few ratings: {6 * TEST_USERS} users must each have rated the {TOP} most "
                "rated movies; use the whole of MovieLens 100K"
            )
        self._stars, self.baselines, self.logged = stars, baselines, logged  # type: ignore[assignment]

    @usual_promotion()
    def __call__(self, key: Array) -> Problem:
        return self._problem(*self._fit(key))

    def _fit(self, key: Array) -> tuple[Division, Array, Array, Array, Array]:
        """The costly part of a draw, and keys for the rest."""
        keys, stars = jax.random.split(key, 5), jnp.asarray(self._stars)
        parts = split(stars, keys[0])
        return parts, *factorise(stars, parts, keys[1]), jax.random.key_data(keys[2:])

    def _problem(
        self, parts: Division, users: Array, movies: Array, mean: Array, keys: Array
    ) -> Problem:
        """Assemble one seed's problem from its split of the users and its fitted features."""
        keys, stars = jax.random.wrap_key_data(keys), jnp.asarray(self._stars)
        # The pool by popularity, so the top movies lead. Padding repeats the first, which loses
        # every tie to it and so is never chosen.
        pool = _largest(jnp.where(parts.pool, parts.popularity, -1), min(POOL, len(movies)))
        real = parts.pool[pool]
        pool = jnp.where(real, pool, pool[0])
        candidates, people = movies[pool], users[parts.test_users]
        ratings = (stars[:, pool].astype(float) - 1) / 4

        rated, costs = ratings[parts.test_users], parts.popularity[pool]

        def finder(rows: Array) -> Callable[[Array], Array]:
            """A function from a row of features back to its index: that of the nearest row."""
            squares = jnp.einsum("ij,ij->i", rows, rows)
            return lambda row: jnp.argmin(squares - 2 * dot(rows, row))

        find_movie, find_user = finder(candidates), finder(people)

        @usual_promotion()
        def observe(_: Array | None, user: Array, movie: Array) -> tuple[Array, Array]:
            column = find_movie(movie)
            return -costs[column], rated[find_user(user), column]

        @usual_promotion()
        def baseline(key: Array, user: Array) -> Array:
            return jnp.stack([jax.random.choice(key, candidates[:TOP]), candidates[0]])[
                : self.baselines
            ]

        @usual_promotion()
        def propensity(user: Array, movie: Array) -> Array:
            matches = jnp.all(candidates[:TOP] == movie, axis=1)
            return jnp.stack([matches.any() / TOP, matches[0]])[: self.baselines]

        offered = real & (self.logged | (jnp.arange(len(pool)) < TOP))
        counts = (ratings >= 0) * offered * parts.copies[:, None]
        train = sample_rows(counts * parts.training[:, None], TRAIN_ROWS, keys[0])
        held = sample_rows(
            counts * parts.calibrating[:, None], CALIBRATION_ROWS[self.logged], keys[1]
        )
        user, column, used = (jnp.append(a, b) for a, b in zip(train, held, strict=True))
        mask = jnp.stack([used, used & (self.logged | (column == 0))], axis=1)[:, : self.baselines]
        history = History(
            context=users[user],
            action=candidates[column],
            outcome=ratings[user, column],
            objective=-parts.popularity[pool][column],
            mask=mask,
            train_rows=TRAIN_ROWS,
        )
        return Problem(
            candidates=candidates,
            observe=observe,
            mean=lambda user, movie: observe(None, user, movie),
            baseline=baseline,
            context=lambda key, step: jax.random.choice(key, people),
            history=history,
            constraints=Constraint(limits=(0.0, 1.0)),
            predictor=lambda user, movie: mean + dot(user, movie),
            weights=Weights(
                baseline_propensity=propensity if self.logged else None,
                trial_contexts=jax.random.choice(keys[2], people, (UNLABELLED,)),
            ),
        )
