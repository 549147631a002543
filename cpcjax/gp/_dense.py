"""Conditioning through the inverse Cholesky factor, for a kernel of any rank.

Write K + σ²I = LLᵀ for the observations, and V = L⁻¹k(X, points). Then

    mean = (L⁻¹y)ᵀL⁻¹k(X, points)        variance = k(x, x) − the column sums of V²

Keeping L⁻¹ in place of L makes both a matrix product, which is faster than a triangular solve. The
subclasses save more, where the kernel is an action part times a context part.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import apart, by_tiles, dot, most, put, take
from cpcjax.gp import _kernels as kernels
from cpcjax.gp._kernels import Prior
from cpcjax.gp._solver import Predictive, column_squares, last_only, noise_variance

BLOCKS = 4
LANES = 8  # products run fastest on sizes that are multiples of this
TILE = 512  # columns at a time, so that the work stays in the cache however many there are


def padded(size: int) -> int:
    """The size, rounded up to a multiple of `LANES`."""
    return -(-size // LANES) * LANES


class Blocks(NamedTuple):
    """The methods take `count`, the number of rows that are filled.

    The blocks are separate arrays, because XLA copies a slice before it multiplies by it.
    """

    parts: tuple[Float[Array, "_ N"], ...]

    @classmethod
    def of(cls, matrix: Float[Array, "rows N"], blocks: int = BLOCKS) -> Self:
        """Cut a matrix into at most so many blocks of rows, with edges at multiples of `LANES`."""
        rows = len(matrix)
        count = min(blocks, -(-rows // (2 * LANES)))
        edges = [rows * i // count // LANES * LANES for i in range(count)]
        return cls(tuple(matrix[a:b] for a, b in pairwise([*edges, rows])))

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.parts), initial=0))]

    @property
    def width(self) -> int:
        return self.parts[0].shape[1]

    def with_row(self, count: Array, row: Float[Array, " N"]) -> "Blocks":
        """The matrix with row `count` filled in."""
        if len(self.parts) == 1:
            return Blocks((put(self.parts[0], count, row),))

        def write(part: Array, span: slice) -> Array:
            index = jnp.clip(count - span.start, 0, len(part) - 1)
            return put(part, index, jnp.where(index == count - span.start, row, take(part, index)))

        return Blocks(tuple(map(write, self.parts, self.spans)))

    def weighted(self, count: Array, weights: Float[Array, " rows"]) -> Float[Array, " N"]:
        """weights @ matrix."""

        def leading(blocks: int) -> Array:
            terms = map(dot, [weights[span] for span in self.spans], self.parts[:blocks])
            return reduce(jnp.add, terms)

        last = sum((most(count) > span.start).astype(jnp.int32) for span in self.spans[1:])
        return jax.lax.switch(last, [partial(leading, i + 1) for i in range(len(self.parts))])


class Update(NamedTuple):
    """One observation, given the earlier ones. The last two are zero if it is not used."""

    solved: Float[Array, " rows"]  # s = L⁻¹k(X, x)
    scale: Float[Array, ""]  # 1 / p
    residuals: Float[Array, " 2"]  # the whitened targets


def _prior_variance(prior: Prior, points: Array, context: Array) -> Array:
    """k(x, x) at each point."""
    return jax.vmap(lambda x: kernels.evaluate(prior, x, context, x, context))(points)


def _covariance(
    prior: Prior,
    points: Array,
    context: Array,
    blocks_of_v: Callable[[Array], Sequence[Array]],
    last: Array,
    rows: Array,
    columns: Array,
) -> Array:
    """k(x, x′) − VᵀV between two sets of points. V's `last` column is given apart."""

    def pair(a: Array, b: Array) -> Array:
        return kernels.evaluate(prior, a, context, b, context)

    both = jnp.append(rows, columns)
    v = jnp.where(both == len(points) - 1, last[:, None], jnp.vstack(blocks_of_v(both)))
    left, right = apart((v[:, : len(rows)].T, v[:, len(rows) :]))
    before = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(*apart((points[rows], points[columns])))
    return before - dot(left, right)


def _pick(parts: Sequence[Array], indices: Array) -> list[Array]:
    return [part[:, indices] for part in parts]


class General(eqx.Module):
    """Any kernel, through L⁻¹ for K + σ²I = LLᵀ. O(t²N) a step. An unused row is zero."""

    actions: Float[Array, "rows d"]
    contexts: Float[Array, "rows c"]
    inverse: Float[Array, "rows rows"]  # L⁻¹
    whitened: Float[Array, "rows 2"]  # L⁻¹ targets

    def without_tables(self) -> "General":
        return General(self.actions, self.contexts, self.inverse, self.whitened)

    def column(self, prior: Prior, action: Array, context: Array) -> Array:
        """The prior covariance of the observations with one point."""
        pair = jax.vmap(kernels.evaluate, (None, 0, 0, None, None))
        return pair(prior, self.actions, self.contexts, *apart((action, context)))

    def cross(self, prior: Prior, points: Array, context: Array) -> tuple[Blocks, Array, Array]:
        """k(X, points) as a table, its last column apart, and a factor for each row."""
        full = jax.vmap(self.column, (None, 0, None), 1)(prior, points, context)
        return Blocks.of(full), full[:, -1], jnp.ones_like(full[:, -1])

    def prior_variance(self, prior: Prior, points: Array, context: Array) -> Array:
        return _prior_variance(prior, points, context)

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Predictive:
        """The mean does not wait for V. A wide V is not kept, and is solved again where needed."""
        blocks, last, similar = self.cross(prior, points, context)
        weights = dot(jnp.sum(self.whitened * mix, axis=1), self.inverse) * similar
        solve, is_last = partial(self._solve, count, blocks, similar), last_only(points)
        explained, *kept = by_tiles(partial(solve, keep=blocks.width <= TILE), blocks.width, TILE)

        def blocks_of_v(indices: Array) -> Sequence[Array]:
            if kept:
                return _pick(kept, indices)
            return solve(lambda part: part[:, indices], keep=True)[1:]

        solved = dot(self.inverse, last * similar)
        variance = self.prior_variance(prior, points, context)
        return Predictive(
            jnp.where(is_last, dot(weights, last), blocks.weighted(count, weights)),
            variance - jnp.where(is_last, dot(solved, solved), explained),
            variance,
            partial(_covariance, prior, points, context, blocks_of_v, solved),
        )

    def _solve(
        self, count: Array, table: Blocks, similar: Array, cut: Callable[[Array], Array], keep: bool
    ) -> tuple[Array, ...]:
        """For the columns that `cut` takes: the sums of V², and with `keep` the blocks of V.

        The blocks of L⁻¹ above its diagonal are zero, and are skipped like those not yet filled.
        """
        spans = table.spans

        def onward(*earlier: Array) -> tuple[Array, ...]:
            rows, *later = spans[len(earlier) :]
            known = *earlier, cut(table.parts[len(earlier)])
            scaled = [self.inverse[rows, span] * similar[span] for span in spans[: len(known)]]
            v = reduce(jnp.add, map(dot, scaled, known))

            def skip() -> tuple[Array, ...]:
                shapes = [(span.stop - span.start, v.shape[1]) for span in later if keep]
                return jnp.zeros_like(v[0]), *(jnp.zeros(shape, v.dtype) for shape in shapes)

            explained, *rest = (
                jax.lax.cond(most(count) > rows.stop, partial(onward, *known), skip)
                if later
                else skip()
            )
            return explained + column_squares(v), *[v] * keep, *rest

        return onward()

    def observe(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        """Add row `count` to L⁻¹ and to the whitened targets, in O(t²).

        With s = L⁻¹k(X, x), the observation's variance given the others is p² = k(x, x) − s·s + σ²,
        and the new row of L⁻¹ is (−sᵀL⁻¹, 1) / p. An observation that is not used gets zeros.
        """
        variance = kernels.evaluate(prior, action, context, action, context)
        # Column `count` of L⁻¹ is still zero, so storing the inputs first changes nothing below,
        # and it lets XLA update them in place.
        actions, contexts = put(self.actions, count, action), put(self.contexts, count, context)
        grown = replace(self, actions=actions, contexts=contexts)
        solved = dot(self.inverse, grown.column(prior, action, context))
        pivot = jnp.maximum(variance - dot(solved, solved), 0) + noise_variance(prior, variance)
        scale = jax.lax.rsqrt(pivot)
        unit = jnp.arange(len(solved)) == count
        row = jnp.where(use, (unit - dot(solved, self.inverse)) * scale, 0)
        residuals = jnp.where(use, (targets - dot(solved, self.whitened)) * scale, 0)
        inverse, whitened = put(self.inverse, count, row), put(self.whitened, count, residuals)
        grown = replace(grown, inverse=inverse, whitened=whitened)
        update = Update(solved, jnp.where(use, scale, 0), residuals)
        return grown.tabulate(prior, count, action, update), residuals

    def tabulate(self, prior: Prior, count: Array, action: Array, update: Update) -> Self:
        """Bring a subclass's tables up to date with a new observation."""
        return self


class FixedCandidates(General):
    """An action kernel times a context kernel, and candidates that never change."""

    candidates: Float[Array, "N+1 d"]  # the last is a placeholder for the baseline's action
    diagonal: Float[Array, " N+1"]  # the action kernel between each candidate and itself

    def prior_variance(self, prior: Prior, points: Array, context: Array) -> Array:
        baseline = kernels.against(prior.kernel, points[-1:], points[-1])
        own = kernels.against(prior.context_kernel, context[None], context)
        return jnp.where(last_only(points), baseline, self.diagonal) * own


class Product(FixedCandidates):
    """The action's part is evaluated once an observation."""

    table: Blocks  # the action kernel between observations and candidates

    def cross(self, prior: Prior, points: Array, context: Array) -> tuple[Blocks, Array, Array]:
        """The table, the baseline's column, and each observation's context part."""
        baseline = kernels.against(prior.kernel, self.actions, points[-1])
        return self.table, baseline, kernels.against(prior.context_kernel, self.contexts, context)

    def tabulate(self, prior: Prior, count: Array, action: Array, update: Update) -> Self:
        entry = kernels.against(prior.kernel, self.candidates, action)
        return replace(self, table=self.table.with_row(count, entry))


class ContextFree(FixedCandidates):
    """The context's part is constant, so the posterior at the candidates is kept. O(tN) a step."""

    v: Blocks
    means: Float[Array, "2 N+1"]  # for each target
    explained: Float[Array, " N+1"]  # the column sums of V²

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Predictive:
        """Only the last point is solved for."""
        solved = dot(self.inverse, self.column(prior, points[-1], context))
        is_last, variance = last_only(points), self.prior_variance(prior, points, context)
        means = jnp.where(is_last, dot(solved, self.whitened)[:, None], self.means)
        explained = jnp.where(is_last, dot(solved, solved), self.explained)
        blocks_of_v = partial(_pick, self.v.parts)
        covariance = partial(_covariance, prior, points, context, blocks_of_v, solved)
        mean = mix[0] * means[0] + mix[1] * means[1]
        return Predictive(mean, variance - explained, variance, covariance)

    def tabulate(self, prior: Prior, count: Array, action: Array, update: Update) -> Self:
        """Earlier rows of V never change. The new one is (k(x, candidates) − sᵀV) / p."""
        anywhere = jnp.zeros_like(self.contexts[0])
        constant = kernels.against(prior.context_kernel, anywhere[None], anywhere)
        entry = constant * kernels.against(prior.kernel, self.candidates, action)
        row = (entry - self.v.weighted(count, update.solved)) * update.scale
        return replace(
            self,
            v=self.v.with_row(count, row),
            means=self.means + update.residuals[:, None] * row,
            explained=self.explained + row**2,
        )
