"""What criteria read from a design, and its computation from scratch.

    M = Xp'Q Xp      A = M⁻¹ Xp'Q Xq      B = Xq'Q Xp A      S = Xq'Q Xq - B + I/τ²

`summarize` is the reference. The exchange reaches the same numbers by low-rank updates.
"""

from dataclasses import field, fields
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.core.matrices import DesignMatrices, TermStrata, f_table
from jaxdoe.core.model import AnyArray
from jaxdoe.core.pytree import pytree, static

Scalar: TypeAlias = Float[Array, ""]


class TermWeights(NamedTuple):
    """The arrays with which one criterion weighs a summary's variances. None is the identity."""

    primary: Float[AnyArray, " p"] | Float[AnyArray, "1+p 1+p"] | None = None  # W; a matrix has the intercept first
    potential: Float[AnyArray, " q"] | Float[AnyArray, "q q"] | None = None  # PP'
    region: Float[AnyArray, "points 1+p"] | None = None  # where `largest_variance` looks


@pytree
class Summary:
    """The numbers that criteria are functions of. The search computes only those that are read."""

    n_runs: int = static()
    n_primary: int = static()
    n_potential: int = static()
    pure_error_df: Int[Array, ""]
    logdet_information: Scalar  # log det M
    logdet_posterior: Scalar  # log det S
    variance: Scalar  # tr(W M⁻¹)
    posterior_variance: Scalar  # tr(PP' S⁻¹)
    squared_bias: Scalar  # τ² tr(A'W A)
    point_bias: Scalar  # τ² 1'B1
    expected_log_bias: Scalar  # E log(1 + β'Bβ), β ~ N(0, τ²I)
    largest_variance: Scalar  # of a prediction over the region
    matrices: DesignMatrices
    # The rest is there only where strata carry terms.
    terms: TermStrata | None = field(default=None, metadata={"static": True})
    pure_error: tuple[Int[Array, ""], ...] | None = None  # the df of each of `terms.names`
    variance_parts: dict[tuple[int, int], Scalar] | None = None  # by the pair of strata that W joins
    posterior_variance_parts: dict[tuple[int, int], Scalar] | None = None

    @classmethod
    def of(cls, **known: Any) -> "Summary":
        """With None in the fields that are not known."""
        unknown: dict[str, Any] = dict.fromkeys(each.name for each in fields(cls))
        return cls(**unknown | known)

    def log_f_quantile(self, numerator_df: int, alpha: float = 0.05, stratum: int = 0) -> Scalar:
        """Log of the upper alpha point of F(numerator_df, pure_error_df); infinite without pure error."""
        table = np.log(f_table(numerator_df, alpha, self.n_runs))
        df = self.pure_error[stratum] if stratum and self.pure_error else self.pure_error_df
        return jnp.asarray(table, self.logdet_information.dtype).at[df].get(mode="clip")


def summarize(design: DesignMatrices, weights: TermWeights | None = None) -> Summary:
    """The summary of a design, from scratch. It can be jitted, vmapped and differentiated."""
    return summarize_each(design, (weights or TermWeights(),))[0]


def summarize_each(design: DesignMatrices, weights: tuple[TermWeights, ...]) -> list[Summary]:
    """One summary for each set of weights, sharing the factorisations."""
    (n, p), q = design.primary.shape, design.potential.shape[1]
    tau, nuisance, terms = jnp.sqrt(design.tau2), design.frame.nuisance, design.frame.terms
    basis, inverse_root, logdet_information = orthonormalize(nuisance.whitened(design.primary))
    potential = nuisance.whitened(design.potential) * tau
    explained = basis.T @ potential  # its Gram matrix is τ²B
    posterior = _Posterior.of(potential - basis @ explained, tau)

    # The intercept is the mean of the block effects. With it in front, `root` @ `root`.T is the covariance.
    average_block = nuisance.average
    root = jnp.block(
        [
            [jnp.sqrt(nuisance.average_variance)[None, None], -(average_block @ design.primary @ inverse_root)[None]],
            [jnp.zeros((p, 1), inverse_root.dtype), inverse_root],
        ]
    )
    alias = root @ jnp.vstack([jnp.zeros((1, q), root.dtype), explained])
    alias = alias.at[0].add(average_block @ design.potential * tau)
    expected_log_bias = expected_log_quadratic(explained)

    def weighted_squares(rows: Float[Array, "1+p c"], weight: Any) -> Scalar:
        rows = rows if np.ndim(weight) == 2 else rows[1:]
        return jnp.sum(rows.T * weigh(weight, rows.T))

    def by_stratum(each: TermWeights) -> dict[str, Any]:
        if terms is None:
            return {}
        return {
            "terms": terms,
            "pure_error": design.pure_error,
            "variance_parts": {
                pair: weighted_squares(root, terms.part("primary", each.primary, pair))
                for pair in terms.pairs("primary", each.primary)
            },
            "posterior_variance_parts": {
                pair: posterior.trace(terms.part("potential", each.potential, pair))
                for pair in terms.pairs("potential", each.potential)
            },
        }

    return [
        Summary(
            n_runs=n,
            n_primary=p,
            n_potential=q,
            pure_error_df=design.pure_error_df,
            logdet_information=logdet_information,
            logdet_posterior=posterior.logdet,
            variance=weighted_squares(root, each.primary),
            posterior_variance=posterior.trace(each.potential),
            squared_bias=weighted_squares(alias, each.primary),
            point_bias=jnp.sum(explained.sum(axis=1) ** 2),
            expected_log_bias=expected_log_bias,
            largest_variance=jnp.array(jnp.nan)
            if each.region is None
            else jnp.max(jnp.sum((each.region @ root) ** 2, axis=1)),
            matrices=design,
            **by_stratum(each),
        )
        for each in weights
    ]


def weigh(weight: Any, vectors: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
    """Multiply by a symmetric matrix that is given in full, by its diagonal, or as None for the identity."""
    if weight is None:
        return vectors
    return vectors @ weight if weight.ndim == 2 else vectors * weight


def weighted_trace(weight: Any, diagonal: Float[Array, " c"]) -> Scalar:
    """tr(W D) for a diagonal matrix D."""
    return jnp.sum(weigh(jnp.diagonal(weight) if np.ndim(weight) == 2 else weight, diagonal))


class _Posterior(NamedTuple):
    """S⁻¹ = diag(prior) + sign · root root', with at most n columns in the root however large q is."""

    logdet: Scalar
    prior: Float[Array, " q"]
    sign: int
    root: Float[Array, "q c"]

    @classmethod
    def of(cls, residuals: Float[Array, "n q"], tau: Float[Array, " q"]) -> "_Posterior":
        n, q = residuals.shape
        narrow = residuals if q <= n else residuals.T  # det(I + E'E) = det(I + EE')
        basis, inverse_root, logdet = orthonormalize(jnp.vstack([narrow, jnp.eye(min(n, q), dtype=narrow.dtype)]))
        logdet -= 2 * jnp.sum(jnp.log(tau))
        if q <= n:
            return cls(logdet, jnp.zeros_like(tau), 1, tau[:, None] * inverse_root)
        return cls(logdet, tau**2, -1, tau[:, None] * basis[:q])

    def trace(self, weight: Any) -> Scalar:
        return weighted_trace(weight, self.prior) + self.sign * jnp.sum(self.root.T * weigh(weight, self.root.T))


def orthonormalize(columns: Float[Array, "r c"]) -> tuple[Float[Array, "r c"], Float[Array, "c c"], Scalar]:
    """Modified Gram-Schmidt: the orthonormal X T, the triangle T, and log det X'X.

    It avoids LAPACK, because two batched LAPACK calls in one program can deadlock XLA's CPU threads.
    """
    r, c = columns.shape
    if c == 0:
        return columns, jnp.zeros((0, 0), columns.dtype), jnp.zeros((), columns.dtype)

    def project_out(vectors: Float[Array, "c r+c"], j: Int[Array, ""]) -> tuple[Float[Array, "c r+c"], Scalar]:
        products = vectors[:, :r] @ vectors[j, :r]
        shares = jnp.where(jnp.arange(c) > j, products / products[j], 0)
        return vectors - shares[:, None] * vectors[j], products[j]

    start = jnp.hstack([columns.T, jnp.eye(c, dtype=columns.dtype)])
    vectors, squares = jax.lax.scan(project_out, start, jnp.arange(c))
    unit = vectors.T / jnp.sqrt(squares)
    return unit[:r], unit[r:], jnp.sum(jnp.log(squares))


def expected_log_quadratic(root: Float[Array, "p q"]) -> Scalar:
    """E log(1 + |root z|²) for standard normal z, exactly.

    With λ the eigenvalues of root'root, it is ∫ (1 - ∏(1 + 2tλ)^(-1/2)) exp(-t) d log t. The integrand is smooth
    and dies at both ends, so the trapezoid rule in log t is exact to rounding.
    """
    if root.size == 0:
        return jnp.zeros((), root.dtype)
    gram = root @ root.T if root.shape[0] <= root.shape[1] else root.T @ root
    eigenvalues = jnp.maximum(jnp.linalg.eigvalsh(gram), 0)
    step = 0.2
    t = jnp.asarray(np.exp(np.arange(-70, 4, step)), root.dtype)
    log_laplace = -0.5 * jnp.sum(jnp.log1p(2 * t[:, None] * eigenvalues), axis=1)
    return step * jnp.sum(-jnp.expm1(log_laplace) * jnp.exp(-t))
