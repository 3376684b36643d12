"""An experiment to be planned."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdoe.errors import DesignError, GridError, RunCountError, check_matrix_fits, shortened, unknown, whole_number
from jaxdoe.problem import cautions, checks, choice_checks, likelihood_checks
from jaxdoe.problem.arguments import checked_arguments
from jaxdoe.problem.curves.nonlinear import Nonlinear
from jaxdoe.problem.curves.ode import ODE
from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.functions import functions_state
from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.models.families import Family
from jaxdoe.problem.models.likelihood import Likelihood
from jaxdoe.problem.models.models import MAX_PRIMARY_COLUMNS, Models
from jaxdoe.problem.models.products import split_off_products
from jaxdoe.problem.models.spillover import spillover_of
from jaxdoe.problem.models.tau2 import checked_tau2, prior_variances
from jaxdoe.problem.models.terms import Column, neighbour_columns
from jaxdoe.problem.region.candidates import twins_of
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.region.points import Points, code_table, natural_table, natural_values
from jaxdoe.problem.region.region import MAX_CANDIDATES, Region, Sphere
from jaxdoe.problem.stated_likelihood import likelihood_of, prior_of
from jaxdoe.problem.units.columns import UnitColumns
from jaxdoe.problem.units.completeness import check_completable, completing_runs
from jaxdoe.problem.units.discrepancies import discrepancies
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.latin import check_suits_latin
from jaxdoe.problem.units.network import Network
from jaxdoe.problem.units.order import RunOrder
from jaxdoe.problem.units.pinning import Pinning
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Units
from jaxdoe.support.tables.reading import Table


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The factors, runs and models of an experiment. Everything is checked at once.

    Args:
        factors (mapping): each name's levels or labels, or a `Continuous` or `Categorical`.
        runs: how many, with the center points and the fixed runs.
        primary: the model that will be fitted: a preset, a formula, a JAX function of a coded point, a `Nonlinear`
            or an `ODE`. None is no model at all, for a design that fills the space.
        potential: what you fear that it leaves out, in the same forms. The primary terms are left out of it.
        tau2 (float, str, list or mapping): the prior variance of the potential terms over the error variance: a number,
            "1/q", one number for each term, or a mapping from formulas to numbers.
        blocks (int or list): a count, or a list of sizes.
        strata (mapping): each name's `Stratum`, for hard-to-change factors and random blocks.
        covariates (DataFrame, mapping or path): a table with a row for each run, of what is known of the units.
        center_points: how many in each block.
        fixed (DataFrame, Design, mapping or path): a table of runs that are already made, or required. A search fills
            any empty cell of a factor.
        candidates (DataFrame, Design, mapping or path): a table of the runs to choose from, in place of the grid. Its
            other columns go on the run sheet.
        constraints (str, function or list): text such as "temp + 10*time <= 300", or functions of one run's mapping, in
            natural units.
        replicates: False gives every chosen run a treatment of its own, or a named candidate of its own.
        orthonormalize: make the model columns orthonormal over the candidates.
        region: `Sphere()` for a spherical region.
        origin: where a number is 0 in a primary formula that leaves out a lower term: "coded" for the middle of its
            range, or "natural" for its own 0.
        family: of the response: "normal", "binomial", "poisson" or "gamma". With "choice", each block is a set
            from which one run is chosen, and the model is the utility.
        link: by default "identity", "logit", "log" and "log" for those. A curve is on the link's scale, so one that
            gives the chance or the mean itself takes "identity".
        prior (mapping, DataFrame or path): for a curve, or a family or link other than the first: each parameter's
            number or SciPy distribution, or a table of draws. A linear predictor's parameters are in coded units, and
            one that is left out is 0.
        prior_draws: how many draws from it a search uses.
        network: a `Network` of the units, for terms such as neighbours(offer).
        variance (float, str or mapping): of a normal response, over the dispersion: a number, text in the factors and
            `mean`, or a mapping from the outputs to those.
        opt_out: for choices, the name of a further alternative in each set, whose utility is a parameter of that name.
        over_prior: how a criterion's values at the prior's draws become one: "log" for their geometric mean, "mean"
            for their mean, or "worst" for the largest ratio to the value of the best design for the same draw.
        latin: each `Continuous` factor takes the middle of each of n equal parts of its range, once. Listed levels
            and labels are as balanced as can be.
        ordered: the rows of a table are the order of the runs, and nothing sorts or shuffles them.
        covariance (AR1 or matrix): of the runs' errors, over σ². It sets `ordered`.
        responses (mapping or list): each name's `Response`. They play no part in a search.
    """

    factors: Mapping[str, Any]
    runs: int
    primary: str | Callable[..., Any] | Nonlinear | ODE | None = "quadratic"
    potential: str | Callable[..., Any] | None = None
    _: KW_ONLY
    tau2: Any = 1.0
    blocks: Any = None
    center_points: int = 0
    fixed: Any = None
    candidates: Any = None
    constraints: Any = ()
    replicates: bool = True
    orthonormalize: bool = False
    region: Sphere | None = None
    strata: Any = None
    covariates: Any = None
    origin: str = "coded"
    family: str = "normal"
    link: str | None = None
    prior: Any = None
    prior_draws: int | None = None
    network: Network | None = None
    variance: Any = None
    opt_out: str | None = None
    over_prior: str = "log"
    latin: bool = False
    ordered: bool = False
    covariance: Any = None
    responses: Any = None

    def __post_init__(self) -> None:
        for name, value in checked_arguments(self).items():
            object.__setattr__(self, name, value)  # as a frozen dataclass must
        if self.prior is not None:
            object.__setattr__(self, "prior", prior_of(self))
        if self.primary is not None and not self.primary_columns and not self.potential_columns:
            raise DesignError(
                f"The primary model {shortened(self.primary)} has no terms. Try primary='linear', or set potential=."
            )
        whole_number("The number of primary columns", len(self.primary_columns), 0, MAX_PRIMARY_COLUMNS)
        _ = self.prior_variances
        if self.network is not None:
            self._check_network()
        whole = None if self.fixed is None else self.fixed.dropna(subset=list(self.factors))
        for given in (self.candidates, whole):
            if given is not None and len(given):
                cautions.warn_of_wrong_units(self.design_region, code_table(given, self.factors))
        cautions.warn_of_unlisted_centers(self.pinning)
        if whole is not None and len(whole):
            cautions.warn_of_near_replicates(self.design_region, whole.set_axis(whole.index + 1), "the fixed runs")
        with suppress(GridError):  # a table of other runs can still be analysed, so only a search refuses
            checks.check_estimable(self.models)
        cautions.warn_of_redundant_columns(self.models)
        cautions.warn_of_crowded_levels(self.factors)
        cautions.warn_of_origins(self.models)
        if self.likelihood is not None:
            self._check_likelihood(self.likelihood)
        if self.unit_columns.units.complete is not None:
            self._check_complete_units()
        if self.covariance is not None:
            refuse_prior(self, "covariance= of its errors", "Leave it out, or fit a transformed response.")
        if self.latin:
            check_suits_latin(self.pinning)
        if self.family != "choice":
            checks.check_enough_units(self.models)
        self.check_enough_runs()
        fills_ranges = self.latin or (self.primary is None and self.design_region.fills_ranges)
        if not self.replicates and not self.spaces_its_runs and not fills_ranges:
            checks.check_enough_candidates(self.models, len(self.twins))

    def _check_likelihood(self, likelihood: Likelihood) -> None:
        likelihood_checks.check_names(likelihood, self.models)
        likelihood_checks.check_combinations(likelihood, self.models)
        for sentence in self.assumed_scale:
            warnings.warn(sentence, stacklevel=1)
        if likelihood.is_choice:
            choice_checks.check_sets(likelihood, self.models)
        if self.prior is not None or self.variance is not None:
            likelihood_checks.check_in_region(likelihood, self.models)

    def _check_network(self) -> None:
        if self.models.spillover is None:
            message = "No term uses the network. Add one such as neighbours(offer) to the primary or potential model."
            return warnings.warn(message, stacklevel=1)
        refuse_prior(self, "terms in neighbours(...)", "Leave them out, or fit a transformed response.")
        checks.check_suits_network(self.models)
        return self.models.spillover.check_estimable(self.unit_columns.units, self.models.own_columns)

    def _check_complete_units(self) -> None:
        refuse_prior(self, "search within complete units", "Leave out complete=True.")
        if not self.replicates:
            raise DesignError("Complete units repeat every treatment. Drop replicates=False, or complete=True.")
        size = self.design_region.size
        check_completable(self.pinning, size if size > MAX_CANDIDATES else len(self.treatments))
        completing_runs(self.pinning, self.treatments)

    def check_enough_runs(self, needs_pure_error: str | None = None) -> None:
        """`needs_pure_error` names a criterion that takes a replicate."""
        if needs_pure_error and self.latin:
            raise DesignError(
                f"{needs_pure_error} needs pure error, which takes replicates, and latin=True allows none. "
                "Drop latin=True, or use a criterion without pure error, such as D or MSE_D."
            )
        if self.primary is None:
            if self.runs < 2:
                raise RunCountError("Without a model, a design takes at least 2 runs. Add runs.")
        elif self.likelihood is not None and self.likelihood.is_choice:
            choice_checks.check_enough_sets(self.likelihood, self.models)
        elif self.likelihood is not None and self.likelihood.mean.curve is not None:
            likelihood_checks.check_runs_for_curve(self.likelihood, self.models, needs_pure_error)
        else:
            checks.check_enough_runs(self.models, self.replicates, needs_pure_error)

    @classmethod
    def unchecked(cls, **attributes: Any) -> "Problem":
        """From every argument of a problem that has been checked before, and any `models` that were built for it."""
        problem = object.__new__(cls)
        for name, value in attributes.items():
            object.__setattr__(problem, name, value)
        return problem

    @property
    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed, such as `problem.replace(tau2="1/q")`."""
        for name in set(changes) - set(self.arguments):
            raise unknown("argument of Problem", name, self.arguments)
        if set(changes) == {"tau2"}:  # nothing else depends on it, so the checks need not be repeated
            changed = Problem.unchecked(**self.arguments | {"tau2": checked_tau2(changes["tau2"])}, models=self.models)
            _ = changed.prior_variances
            return changed
        if "runs" in changes and self.has_even_blocks:
            changes.setdefault("blocks", len(self.blocks))
        return replace(self, **changes)

    def __repr__(self) -> str:
        shown, tables = self.arguments, ("fixed", "candidates", "covariates")
        shown.update({name: f"{len(shown[name])} rows" for name in tables if shown[name] is not None})
        shown.update(factors=list(self.factors), blocks=self.blocks if self.is_blocked else None)
        shown.update(prior=None if self.prior is None else list(self.prior))
        if isinstance(self.covariance, np.ndarray):
            shown.update(covariance=f"{self.runs} by {self.runs}")
        shown.update(responses=self.responses and list(self.responses))
        shown.update(strata=list(self.strata) if self.strata else None)
        defaults = {field.name: field.default for field in fields(self)}
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in shown.items() if v != defaults[k] or k == 'primary')})"

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return self.blocks

    @property
    def is_blocked(self) -> bool:
        return len(self.blocks) > 1

    @property
    def has_even_blocks(self) -> bool:
        """Those stay even at another size. With fixed runs, that could add runs to a block that is finished."""
        return max(self.blocks) - min(self.blocks) <= 1 and (self.fixed is None or not self.is_blocked)

    @property
    def primary_terms(self) -> list[str]:
        """The names of the p primary columns, which leave out the intercept. For a curve, its parameters."""
        return [column.name for column in self.primary_columns]

    @property
    def potential_terms(self) -> list[str]:
        """The names of the q potential columns."""
        return [column.name for column in self.potential_columns]

    @cached_property
    def models(self) -> Models:
        """The root of a problem's parts: the models rest on the pinning, and that on the places and the region."""
        table = None if self.candidates is None else code_table(self.candidates, self.factors)
        region = Region(self.factors, Constraints.of(self.constraints, self.factors), self.region, table)
        listed = {} if self.candidates is None else self.candidates.nunique()  # which may be more than a factor lists
        n_levels = {name: max(len(factor.settings), listed.get(name, 0)) for name, factor in self.factors.items()}
        covariates = [] if self.covariates is None else list(self.covariates)
        fitted, feared = (
            neighbour_columns(each, self.factors, n_levels, covariates) for each in (self.primary, self.potential)
        )
        order = RunOrder(np.arange(self.runs), self.covariance) if self.ordered else None
        unit_columns = UnitColumns(
            self.factors, self.blocks, self.strata or {}, self.covariates, self.network, bool(fitted), order
        )
        pinning = Pinning(unit_columns, self.fixed, self.center_points, region)
        polynomial = "1" if isinstance(self.primary, StatedCurve | None) else self.primary
        primary, products = split_off_products(polynomial, self.factors, n_levels, unit_columns.fitted_covariates)
        options = self.tau2, self.orthonormalize, self.origin, n_levels, products
        spillover = spillover_of(unit_columns, fitted, feared)
        return Models(pinning, primary, self.potential, *options, spillover, functions_state(self, region))

    def follow_functions(self) -> None:
        """Build the problem's parts again if a function in it now computes something else."""
        built: Models | None = vars(self).get("models")
        if built and built.functions_state and built.functions_state != functions_state(self, built.pinning.region):
            rebuilt = replace(self)
            vars(self).clear()
            vars(self).update(vars(rebuilt))

    def as_it_stands(self) -> "Problem":
        """A copy that later changes to its functions leave alone."""
        return copy.copy(self) if self.models.functions_state else self

    @cached_property
    def likelihood(self) -> Likelihood | None:
        """None for a linear model with normal errors, unless it has variance= or random=."""
        return likelihood_of(self)

    @property
    def spaces_its_runs(self) -> bool:
        """With a prior and no replicates, runs lie anywhere in a continuous range, but a little apart."""
        has_range = any(isinstance(each, Continuous) for each in self.factors.values())
        is_free = has_range and self.candidates is None and self.region is None
        return is_free and self.likelihood is not None and not self.replicates

    @property
    def assumed_scale(self) -> list[str]:
        """A sentence for a curve that has no link stated, since it is then easily taken for the mean itself."""
        if not isinstance(self.primary, StatedCurve) or self.link is not None or self.family in ("normal", "choice"):
            return []
        link, mean = Family.of(self.family, None).link.name, "chance" if self.family == "binomial" else "mean"
        return [
            f"No link is given, so the curve is taken as the {link} of the {mean}. If it is the {mean} itself, set "
            f'link="identity". To confirm the {link}, set link="{link}".'
        ]

    @property
    def intercept_name(self) -> str:
        return "(intercept)" if "intercept" in self.factors else "intercept"

    @property
    def pinning(self) -> Pinning:
        return self.models.pinning

    @property
    def unit_columns(self) -> UnitColumns:
        return self.pinning.unit_columns

    @property
    def design_region(self) -> Region:
        return self.pinning.region

    @property
    def pinned(self) -> Runs:
        """The runs that the search may not change: the fixed runs, then the center points."""
        return self.pinning.pinned

    @property
    def primary_columns(self) -> list[Column]:
        """For a curve, its parameters."""
        if isinstance(self.primary, StatedCurve) and self.likelihood is not None:
            return self.likelihood.parameters
        return self.models.primary_columns

    @property
    def judged_columns(self) -> list[Column]:
        """Those of M. With a prior they include any intercept, and with random= the variances."""
        if self.likelihood is None or self.has_nuisance_intercept:
            return self.primary_columns
        return [*self.likelihood.parameters, *(Column(name, name) for name in self.likelihood.variance_names)]

    @property
    def has_nuisance_intercept(self) -> bool:
        """Whether M leaves it out, as it does for a linear model with normal errors and no random=."""
        return self.likelihood is None or (self.likelihood.is_linear and self.likelihood.population is None)

    @property
    def n_outputs(self) -> int:
        return 1 if self.likelihood is None else self.likelihood.mean.n_outputs

    @property
    def potential_columns(self) -> list[Column]:
        return self.models.potential_columns

    @property
    def left_out_terms(self) -> list[str]:
        """The terms with powers that a preset names, and that the levels cannot show."""
        return self.models.left_out_terms

    @property
    def model(self) -> Model:
        return self.models.model

    @property
    def moments(self) -> Float[np.ndarray, "1+p 1+p"]:
        """The mean over the region of f f', where f is the intercept and the primary columns."""
        return self.models.moments

    @property
    def pool(self) -> Points:
        """The candidates in coded units, or a fixed sample of them where they are many."""
        return self.models.pool

    @cached_property
    def twins(self) -> Points:
        """The feasible candidates that differ from an earlier one only in their other columns, such as a name."""
        points = twins_of(self.candidates, self.factors)
        return points[self.design_region.constraints(points)] if len(points) else points

    @property
    def treatments(self) -> Points:
        """What a complete unit holds: every candidate."""
        return np.vstack([self.design_region.candidates, self.twins])

    @cached_property
    def prior_variances(self) -> Float[np.ndarray, " q"]:
        """τ² for each potential column."""
        return prior_variances(self.tau2, self.potential_columns, self.factors)

    def effects_of(self, units: Units) -> UnitEffects:
        return replace(units.effects, terms=self.models.term_strata if self.likelihood is None else None)

    def for_runs(self, runs: Runs) -> "Problem":
        """With the terms of the presets that these runs can estimate, where they have more levels than are listed."""
        models = self.models.showing(runs.points)
        if (old := models.spillover) and (new := old.for_units(runs.units)).typical_degree != old.typical_degree:
            models = replace(models, spillover=new)
        return self if models is self.models else Problem.unchecked(**self.arguments, models=models)

    def read(self, table: Any, also: Iterable[str] = ()) -> Table:
        """A table of runs from a DataFrame, a file or a design, with the columns of this problem."""
        read = self.unit_columns.read(table, also)
        return read._replace(cells=read.cells[~self.opt_out_rows(read)]) if self.opt_out else read

    def in_order(self, table: Table) -> Table:
        """Where the order matters, with its rows by their column "run"."""
        if (order := self.unit_columns.units.order) is None:
            return table
        return table._replace(
            cells=table.cells.iloc[
                np.argsort(order.of_table(table, self.unit_columns.plot_columns).places, stable=True)
            ]
        )

    def opt_out_rows(self, table: Table) -> Bool[np.ndarray, " rows"]:
        """A sheet has them beside its runs, with no settings."""
        return table.cells[list(self.factors)].isna().all(axis=1).to_numpy() & (self.opt_out is not None)

    def runs_at(self, points: Points, places: Int[np.ndarray, " n"], units: Units | None = None) -> Runs:
        """Runs in these places of the problem's own table. A search has them in the order `pinning.order`."""
        units, spillover = self.unit_columns.units.take(places) if units is None else units, self.models.spillover
        return Runs(points, units, spillover and spillover.exposures(self.models.coding, points, places))

    def _on_the_network(self, runs: Runs, table: Table, whole: Table) -> Runs:
        if self.models.spillover is None:
            return runs
        points = runs.points if whole is table else code_table(natural_table(whole, self.factors), self.factors)
        _, units, exposures = self.runs_at(points, self.unit_columns.places_in(whole))
        kept = whole.cells.index.get_indexer(table.cells.index)
        return Runs(runs.points, replace(runs.units, degrees=units.take(kept).degrees), exposures[kept])  # type: ignore[index]

    def code(self, table: Any, whole: Table | None = None) -> Runs:
        """Any table of runs, in coded units. The other runs of a `whole` table keep their places."""
        table = self.read(table)
        natural = natural_table(table, self.factors)
        points = code_table(natural, self.factors)
        units = self.unit_columns.units_in(table, points, whole)
        count = sum(each.count for each in (units.blocks, *units.strata, *units.classes)) + len(self.primary_columns)
        check_matrix_fits("Scoring", len(points), count, "Check the table and its blocks.")
        for sentence in discrepancies(self.unit_columns, table, units):
            warnings.warn(sentence, stacklevel=1)
        cautions.warn_of_wrong_units(self.design_region, points)
        cautions.warn_of_near_replicates(self.design_region, natural.set_axis(table.cells.index), table.source)
        return self._on_the_network(Runs(points, units), table, whole or table)

    def code_quietly(self, table: pd.DataFrame) -> Runs:
        """The same for a design's own table, which has had its warnings."""
        points, read = code_table(table, self.factors), self.read(table)
        return self._on_the_network(Runs(points, self.unit_columns.units_in(read, points)), read, read)

    def code_to_judge(self, table: Any) -> Runs:
        """The same for a design that is to be rated, which gains unfairly from any run that the problem forbids."""
        runs = self.code(table := self.read(table))
        cautions.warn_of_forbidden_runs(self.pinning, runs.points, table)
        if runs.units.complete is not None:
            cautions.warn_of_incomplete_units(runs, self.treatments, table)
        return runs

    def decode(self, points: Points) -> pd.DataFrame:
        """Coded points as a table in natural units."""
        columns = {}
        for (name, factor), coded in zip(self.factors.items(), points.T, strict=True):
            columns[name] = natural_values(factor, coded, () if self.candidates is None else self.candidates[name])
        return pd.DataFrame(columns)


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise DesignError(f"The first argument must be a jd.Problem; you gave a {type(problem).__name__}.")
    problem.follow_functions()
    return problem


def refuse_prior(problem: Problem, what: str, advice: str) -> None:
    if problem.likelihood is not None:
        kind = "A curve, or a family or link other than normal and identity,"
        kind = "A model with variance= or random=" if problem.likelihood.is_linear else kind
        raise DesignError(f"{kind} has no {what}. {advice}")


def refuse_network(problem: Problem, what: str, advice: str) -> None:
    if problem.models.spillover is not None:
        raise DesignError(f"A model with neighbours(...) has no {what}. {advice}")


def refuse_covariance(problem: Problem, what: str, advice: str) -> None:
    if problem.covariance is not None:
        raise DesignError(f"A problem with covariance= has no {what}. {advice}")


def require_model(problem: Problem, what: str) -> None:
    if problem.primary is None:
        raise DesignError(
            f"{what} needs a model, and the problem has primary=None. State one, as in "
            "problem.replace(primary='quadratic')."
        )
