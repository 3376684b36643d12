"""A problem's arguments, each in the one form in which it is kept."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError, shortened, true_or_false, unknown, whole_number
from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.models.families import Family
from jaxdoe.problem.models.origins import ORIGINS
from jaxdoe.problem.models.prior import MOST_DRAWS
from jaxdoe.problem.models.tau2 import checked_tau2
from jaxdoe.problem.models.terms import as_preset
from jaxdoe.problem.models.variance import checked_variance
from jaxdoe.problem.region.candidates import read_candidates
from jaxdoe.problem.region.factors import checked_factors
from jaxdoe.problem.region.region import Sphere
from jaxdoe.problem.responses import checked_responses
from jaxdoe.problem.units.columns import UnitColumns, block_sizes
from jaxdoe.problem.units.covariates import only_names, read_covariates
from jaxdoe.problem.units.network import Network
from jaxdoe.problem.units.order import RunOrder, checked_covariance
from jaxdoe.problem.units.strata import checked_strata

MAX_RUNS = 5_000
OVER_PRIOR = ("log", "mean", "worst")


def checked_arguments(given: Any) -> dict[str, Any]:
    """`given` has them as its attributes. The prior is not among them, since reading it takes the model's names."""
    factors, runs = checked_factors(given.factors), whole_number("runs", given.runs, 1, MAX_RUNS)
    constraints = () if given.constraints is None else given.constraints
    if isinstance(constraints, str) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    checked = {
        "factors": factors,
        "runs": runs,
        "primary": as_preset(given.primary, factors),
        "potential": as_preset(given.potential, factors),
        "blocks": (blocks := block_sizes(given.blocks, runs)),
        "strata": (strata := checked_strata(given.strata)) or None,
        "covariates": (covariates := _covariates(given, runs)),
        "center_points": whole_number("center_points", given.center_points, 0),
        "constraints": tuple(constraints),
        "replicates": true_or_false("replicates", given.replicates),
        "orthonormalize": true_or_false("orthonormalize", given.orthonormalize),
        "tau2": checked_tau2(given.tau2),
        "latin": true_or_false("latin", given.latin),
        "covariance": (covariance := checked_covariance(given.covariance, runs)),
        "ordered": true_or_false("ordered", given.ordered) or covariance is not None,
    }
    if not isinstance(given.region, Sphere | None):
        raise DesignError(f"region must be jd.Sphere(), or left out for a cube; you gave {shortened(given.region)}.")
    if not isinstance(given.origin, str) or given.origin not in ORIGINS:
        raise unknown("origin", given.origin, ORIGINS)
    network = checked["network"] = (
        given.network if isinstance(given.network, Network | None) else Network(given.network)
    )
    checked |= _checked_likelihood(given)
    checked["responses"] = checked_responses(
        given.responses, [*factors, *strata, *([] if covariates is None else covariates)]
    )
    if given.fixed is not None:
        order = RunOrder(np.arange(checked["runs"]), checked["covariance"]) if checked["ordered"] else None
        checked["fixed"] = UnitColumns(factors, blocks, strata, covariates, network, order=order).read_fixed(
            given.fixed
        )
    if given.candidates is not None:
        unit_columns = [*strata, *([] if covariates is None else covariates)]
        checked["candidates"] = read_candidates(given.candidates, factors, unit_columns)
    return checked


def _checked_likelihood(given: Any) -> dict[str, Any]:
    family, is_curve = Family.of(given.family, given.link), isinstance(given.primary, StatedCurve)
    if isinstance(given.potential, StatedCurve):
        raise DesignError("potential takes terms that add to the curve, such as 'quadratic', and no Nonlinear or ODE.")
    if given.primary is None and (given.potential is not None or given.variance is not None or not family.is_plain):
        raise DesignError(
            "With primary=None there is no model for potential=, family= or variance= to add to. State one."
        )
    if is_curve and given.prior is None:
        raise DesignError("A curve's parameters have no prior. Give a guess of each, as in prior={'V': 1, 'K': 2}.")
    if not isinstance(given.over_prior, str) or given.over_prior not in OVER_PRIOR:
        raise unknown("over_prior", given.over_prior, OVER_PRIOR)
    has_prior = given.prior is not None or given.prior_draws is not None or given.over_prior != OVER_PRIOR[0]
    if not is_curve and family.is_plain and has_prior:
        raise DesignError(
            "A linear model with normal errors takes no prior, since its best design is the same at any parameters. "
            "Set family= or use jd.Nonlinear. The prior of the potential terms is tau2."
        )
    if given.variance is not None and family.name != "normal":
        raise DesignError(f"The {family.name} family sets its own variance. Leave out variance=.")
    if given.opt_out is not None and family.name != "choice":
        raise DesignError('opt_out is for family="choice". Set that, or leave it out.')
    if given.opt_out is not None and not (isinstance(given.opt_out, str) and given.opt_out.strip()):
        raise DesignError(f'opt_out names an alternative, as in opt_out="none"; you gave {shortened(given.opt_out)}.')
    count = given.prior_draws
    return {
        "family": family.name,
        "prior_draws": None if count is None else whole_number("prior_draws", count, 1, MOST_DRAWS),
        "variance": checked_variance(given.variance),
    }


def _is_matched_by_name(table: pd.DataFrame, network: Any) -> bool:
    has_names = any(only_names(column) for _, column in table.items())
    return has_names and isinstance(network, Network) and any(isinstance(each, str) for each in network.edges["from"])


def _covariates(given: Any, runs: int) -> pd.DataFrame | None:
    """On a network, an index of text names the units."""
    table = given.covariates
    if given.network is not None and isinstance(table, pd.DataFrame):
        if not pd.api.types.is_numeric_dtype(table.index) and table.index.name not in table:
            table = table.reset_index(names=table.index.name or "unit")
        elif not table.index.is_monotonic_increasing and not _is_matched_by_name(table, given.network):
            message = "The covariates' rows are taken in the order of the network's units, and not by their index."
            warnings.warn(f"{message} If it numbers the units, use sort_index().", stacklevel=1)
    return None if table is None else read_covariates(table, runs)
