"""Earlier model-robust criteria: Bayesian D, and the generalized criteria of Goos and others (2005)."""

from dataclasses import dataclass

from jaxtyping import Array, Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.joint import log_joint_f
from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.paper import D, L
from jaxdoe.criteria.summary import Scalar, Summary
from jaxdoe.support.factoring import orthonormalize


class Bayes_D(Criterion):
    """(det M · det S)^(-1/(p+q)): D for the posterior of the primary and the potential terms together."""

    needs_primary = False
    needs_potential = True

    def log_value(self, summary: Summary) -> Scalar:
        return -(summary.logdet_information + summary.logdet_posterior) / (summary.n_primary + summary.n_potential)


@dataclass(frozen=True, repr=False)
class Bayes_DP(Bayes_D):
    """Bayes_D · F(p + q; 1 - α): the size of their joint credible region, with pure error."""

    alpha: float = 0.05
    needs_pure_error = True

    def log_value(self, summary: Summary) -> Scalar:
        return super().log_value(summary) + log_joint_f(summary, self.alpha, "primary", "potential")


class LoF_D(Criterion):
    """det(S)^(-1/q): the lack-of-fit component of GD."""

    needs_primary = False
    needs_potential = True
    shuns_singular = False

    def log_value(self, summary: Summary) -> Scalar:
        return -summary.logdet_posterior / summary.n_potential


class LoF_L(Criterion):
    """q / tr S: the lack-of-fit component of GL."""

    needs_primary = False
    needs_potential = True
    shuns_singular = False

    def log_value(self, summary: Summary) -> Scalar:
        design = summary.matrices
        residuals = design.whitened(design.potential - design.primary @ _alias(design)[1:])
        return summary.xp.log(summary.n_potential / (summary.xp.sum(residuals**2) + summary.xp.sum(1 / design.tau2)))


class Bias_D(Criterion):
    """det(A'A + I)^(1/q): the bias component of GD. Here A has a row for the intercept too."""

    needs_primary = False
    needs_potential = True
    shuns_singular = False

    def log_value(self, summary: Summary) -> Scalar:
        alias = _alias(summary.matrices)
        narrow = alias if alias.shape[1] <= alias.shape[0] else alias.T
        _, _, logdet = orthonormalize(summary.xp.vstack([narrow, summary.xp.eye(narrow.shape[1], dtype=alias.dtype)]))
        return logdet / summary.n_potential


class Bias_L(Criterion):
    """tr(A'A + I) / q: the bias component of GL. Here A has a row for the intercept too."""

    needs_primary = False
    needs_potential = True
    shuns_singular = False

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(1 + summary.xp.sum(_alias(summary.matrices) ** 2) / summary.n_potential)


class GD(D):
    """(D · LoF_D · Bias_D)^(1/3). For other weights, make a compound of the three."""

    needs_potential = True

    def log_value(self, summary: Summary) -> Scalar:
        return (super().log_value(summary) + LoF_D().log_value(summary) + Bias_D().log_value(summary)) / 3


class GL(L):
    """(L · LoF_L · Bias_L)^(1/3). For other weights, make a compound of the three."""

    needs_potential = True

    def log_value(self, summary: Summary) -> Scalar:
        return (super().log_value(summary) + LoF_L().log_value(summary) + Bias_L().log_value(summary)) / 3


def _alias(design: DesignMatrices) -> Float[Array, "1+p q"]:
    """The alias matrix, below a row for the intercept at the average block."""
    basis, inverse_root, _ = orthonormalize(design.whitened(design.primary))
    alias = inverse_root @ (basis.T @ design.whitened(design.potential))
    return alias.__array_namespace__().vstack(
        [design.average_block @ (design.potential - design.primary @ alias), alias]
    )
