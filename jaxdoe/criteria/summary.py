"""What criteria read from a design, and its computation from scratch.

    M = Xp'Q Xp      A = M⁻¹ Xp'Q Xq      B = Xq'Q Xp A      S = Xq'Q Xq - B + I/τ²

`summarize` is the reference. The exchange reaches the same numbers by low-rank updates.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.matrices import DesignMatrices, f_table
from jaxdoe.criteria.pair_aliasing import PairWeights
from jaxdoe.problem.units.effects import TermStrata
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.factoring import orthonormalize
from jaxdoe.support.pytree import pytree, static

Scalar: TypeAlias = Float[Array, ""]


RIDGE = 1e-11  # of each column's own information, so that a singular design still has a score
NOTHING = 1e-45  # of the largest column's information. A slope at a setting of 0 may be less, and yet not 0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Subset:
    positions: tuple[int, ...]  # among the columns of M


class TermWeights(NamedTuple):
    """The arrays with which one criterion weighs a summary's variances. None is the identity."""

    primary: Float[AnyArray, " p"] | Float[AnyArray, "1+p 1+p"] | None = None  # W; a matrix has the intercept first
    potential: Float[AnyArray, " q"] | Float[AnyArray, "q q"] | None = None  # PP'
    region: Float[AnyArray, "points 1+p"] | None = None  # where `largest_variance` looks
    primary_root: Float[AnyArray, "r 1+p"] | None = None  # R, where W = R'R is too near singular to keep its digits
    pairs: PairWeights | None = None  # for `aliasing`
    sharpness: Float[AnyArray, ""] | None = None  # the power of a norm that stands for the largest variance
    subset: Subset | None = None
    gradient: Float[AnyArray, " 1+p"] | None = None  # c, where W = cc' and M may be singular
    rival: Any = None  # a `Rival`, whose fit at each draw gives the next
    missed: Float[AnyArray, " n"] | None = None  # for `misfit`
    of_points: Any = None  # what a criterion of the points alone knows of the problem

    @property
    def takes_any_rank(self) -> bool:
        return self.gradient is not None or self.missed is not None or self.of_points is not None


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
    aliasing: Scalar | None = None  # there only for a criterion that weighs the pairs of columns
    subset: Any = field(default=None, metadata={"static": True})  # the `Subset` of a criterion that has one
    logdet_of_subset: Any = None  # of its block of M⁻¹
    misfit: Any = None  # the weighted sum of squares by which a rival misses the true means
    of_points: Any = None  # as in the `TermWeights`

    @classmethod
    def of(cls, **known: Any) -> "Summary":
        """With None in the fields that are not known."""
        unknown: dict[str, Any] = dict.fromkeys(cls.__dataclass_fields__)
        return cls(**unknown | known)

    @property
    def xp(self) -> Any:
        """jax.numpy, or NumPy where a built-in criterion is scored once and nothing should be compiled."""
        return self.logdet_information.__array_namespace__()

    def log_f_quantile(self, numerator_df: int, alpha: float = 0.05, stratum: int = 0) -> Scalar:
        """Log of the upper alpha point of F(numerator_df, pure_error_df); infinite without pure error."""
        table = np.log(f_table(numerator_df, alpha, self.n_runs), dtype=self.logdet_information.dtype)
        df = self.pure_error[stratum] if stratum and self.pure_error else self.pure_error_df
        return self.xp.asarray(table).take(df, mode="clip")


def summarize(design: DesignMatrices, weights: TermWeights | None = None) -> Summary:
    """The summary of a design, from scratch. It can be jitted, vmapped and differentiated.

    Args:
        design: from `jd.design_matrices`.
        weights: from a criterion's `term_weights`. By default all terms weigh 1.

    Returns:
        The numbers that criteria are functions of.

    >>> import jaxdoe as jd
    >>> problem, runs = jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0, 1, 1]}
    >>> round(float(jd.criteria.summarize(jd.design_matrices(problem, runs)).variance), 4)
    0.25
    """
    return summarize_each(design, (weights or TermWeights(),))[0]


def summarize_each(design: DesignMatrices, weights: tuple[TermWeights, ...], xp: Any = jnp) -> list[Summary]:
    """One summary for each set of weights, sharing the factorisations."""
    (n, p), q = design.primary.shape, design.potential.shape[1]
    design = jax.tree.map(xp.asarray, design)
    if all(each.takes_any_rank for each in weights):
        return [_of_any_rank(design, each, xp) for each in weights]
    tau, effects, terms = xp.sqrt(design.tau2), design.effects, design.effects.terms
    basis, inverse_root, logdet_information = orthonormalize(effects.whitened(design.primary))
    potential = effects.whitened(design.potential) * tau
    explained = basis.T @ potential  # its Gram matrix is τ²B
    posterior = _Posterior.of(potential - basis @ explained, tau)

    # The intercept is the mean of the block effects. With it in front, `root` @ `root`.T is the covariance.
    average_block = effects.average
    root = xp.block(
        [
            [xp.sqrt(effects.average_variance)[None, None], -(average_block @ design.primary @ inverse_root)[None]],
            [xp.zeros((p, 1), inverse_root.dtype), inverse_root],
        ]
    )
    alias = root[:, 1:] @ explained + xp.eye(1 + p, 1, dtype=root.dtype) * (average_block @ design.potential * tau)
    expected_log_bias = expected_log_quadratic(explained)

    def weighted_squares(rows: Float[Array, "1+p c"], weight: Any) -> Scalar:
        rows = rows if np.ndim(weight) == 2 else rows[1:]
        return xp.sum(rows.T * weigh(weight, rows.T))

    def whole(rows: Float[Array, "1+p c"], each: TermWeights) -> Scalar:
        if each.primary_root is None:
            return weighted_squares(rows, each.primary)
        return xp.sum((each.primary_root @ rows) ** 2)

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

    def aliasing(pairs: PairWeights) -> Scalar:
        columns = pairs.recoded(xp.hstack([xp.ones((n, 1), root.dtype), design.primary, design.potential]))
        return pairs.total(columns.T @ columns)

    def largest_variance(each: TermWeights) -> Scalar:
        variances = xp.sum((each.region @ root) ** 2, axis=1)
        if each.sharpness is None:
            return xp.max(variances)
        return xp.exp(jax.nn.logsumexp(each.sharpness * xp.log(variances)) / each.sharpness)

    def logdet_of(subset: Subset) -> Scalar:
        return orthonormalize(inverse_root[np.array(subset.positions)].T)[2]

    def summary(each: TermWeights) -> Summary:
        if each.takes_any_rank:
            return _of_any_rank(design, each, xp)
        return Summary(
            n_runs=n,
            n_primary=p,
            n_potential=q,
            pure_error_df=design.pure_error_df,
            logdet_information=logdet_information,
            logdet_posterior=posterior.logdet,
            variance=whole(root, each),
            posterior_variance=posterior.trace(each.potential),
            squared_bias=whole(alias, each),
            point_bias=xp.sum(explained.sum(axis=1) ** 2),
            expected_log_bias=expected_log_bias,
            largest_variance=xp.array(xp.nan) if each.region is None else largest_variance(each),
            matrices=design,
            aliasing=None if each.pairs is None else aliasing(each.pairs),
            subset=each.subset,
            logdet_of_subset=each.subset and logdet_of(each.subset),
            **by_stratum(each),
        )

    unweighted = summary(TermWeights())
    return [unweighted if all(part is None for part in each) else summary(each) for each in weights]


def _of_any_rank(design: DesignMatrices, weights: TermWeights, xp: Any) -> Summary:
    """For C, T and the criteria of the points. The ridge adds next to nothing to c'M⁻c if M's range holds c."""
    zero, effects, gradient = xp.zeros((), design.primary.dtype), design.effects, weights.gradient
    if weights.of_points is not None:
        return Summary.of(logdet_information=zero, matrices=design, of_points=weights.of_points)
    if gradient is None:
        return Summary.of(logdet_information=zero, misfit=weights.missed @ weights.missed)  # type: ignore[operator]
    sizes = (design.primary**2).sum(axis=0)
    ridge = xp.sqrt(RIDGE * sizes + NOTHING * sizes.max() + 1e-100)
    inverse_root = orthonormalize(xp.vstack([effects.whitened(design.primary), xp.diag(ridge)]))[1]
    solved = (gradient[1:] - gradient[0] * (effects.average @ design.primary)) @ inverse_root
    variance = gradient[0] ** 2 * effects.average_variance + solved @ solved
    is_out_of_range = xp.sum((ridge * (inverse_root @ solved)) ** 2) > variance / 2  # the ridge's own part
    return Summary.of(logdet_information=zero, variance=xp.where(is_out_of_range, xp.inf, variance))


def weigh(weight: Any, vectors: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
    """Multiply by a symmetric matrix that is given in full, by its diagonal, or as None for the identity."""
    if weight is None:
        return vectors
    return vectors @ weight if weight.ndim == 2 else vectors * weight


def weighted_trace(weight: Any, diagonal: Float[Array, " c"]) -> Scalar:
    """tr(W D) for a diagonal matrix D."""
    return weigh(weight.diagonal() if np.ndim(weight) == 2 else weight, diagonal).sum()


class _Posterior(NamedTuple):
    """S⁻¹ = diag(prior) + sign · root root', with at most n columns in the root however large q is."""

    logdet: Scalar
    prior: Float[Array, " q"]
    sign: int
    root: Float[Array, "q c"]

    @classmethod
    def of(cls, residuals: Float[Array, "n q"], tau: Float[Array, " q"]) -> "_Posterior":
        (n, q), xp = residuals.shape, residuals.__array_namespace__()
        narrow = residuals if q <= n else residuals.T  # det(I + E'E) = det(I + EE')
        basis, inverse_root, logdet = orthonormalize(xp.vstack([narrow, xp.eye(min(n, q), dtype=narrow.dtype)]))
        logdet -= 2 * xp.sum(xp.log(tau))
        if q <= n:
            return cls(logdet, xp.zeros_like(tau), 1, tau[:, None] * inverse_root)
        return cls(logdet, tau**2, -1, tau[:, None] * basis[:q])

    def trace(self, weight: Any) -> Scalar:
        return weighted_trace(weight, self.prior) + self.sign * (self.root.T * weigh(weight, self.root.T)).sum()


def expected_log_quadratic(root: Float[Array, "p q"]) -> Scalar:
    """E log(1 + |root z|²) for standard normal z, exactly.

    With λ the eigenvalues of root'root, it is ∫ (1 - ∏(1 + 2tλ)^(-1/2)) exp(-t) d log t. The integrand is smooth
    and dies at both ends, so the trapezoid rule in log t is exact to rounding.
    """
    xp = root.__array_namespace__()
    if root.size == 0:
        return xp.zeros((), root.dtype)
    gram = root @ root.T if root.shape[0] <= root.shape[1] else root.T @ root
    eigenvalues = xp.maximum(xp.linalg.eigvalsh(gram), 0)
    step = 0.2
    t = xp.asarray(np.exp(np.arange(-70, 4, step)), root.dtype)
    log_laplace = -0.5 * xp.sum(xp.log1p(2 * t[:, None] * eigenvalues), axis=1)
    return step * xp.sum(-xp.expm1(log_laplace) * xp.exp(-t))
