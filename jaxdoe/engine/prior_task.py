"""The task of a model with a prior. A design is its coded points, with the pinned runs first."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from jaxdoe.criteria.cap import GUARD
from jaxdoe.criteria.over_prior import OverPrior
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.engine.effort.plan import Plan
from jaxdoe.engine.general.objective import PriorObjective
from jaxdoe.engine.general.per_draw import OF_POTENTIAL
from jaxdoe.engine.moves.hop import Lattice, Moves
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.objectives import Goal, default_draws, standard_draws
from jaxdoe.engine.setup.pool import POOL, lattice_of, pool_between_levels, too_wide_ranges
from jaxdoe.engine.task import Task
from jaxdoe.errors import DesignError, RunCountError
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.likelihood_checks import check_in_region
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.runtime import devices

REGION_POINTS = {"variance": 1024, "largest_variance": 128}  # that steer I and G
STEPS = 25  # of the descent in a round
OPTIONS = 24  # of one exchange
CHUNK_WORK, MOST_CHAINS = 2e4, {"cpu": 4, "gpu": 256}  # chains, times runs, times draws, times columns
MOST_JOBS_AT_ONCE = 50
MOST_SWEEPS_OVER_DRAWS, MOST_SWEEPS_AT_A_GUESS = 160, 400


class PriorTask(Task):
    def __init__(self, goals: Sequence[Goal], options: Options, effort: float, given: Points | None) -> None:
        problem, region = goals[0].problem, goals[0].problem.design_region
        assert problem.likelihood is not None
        if options.precision == "float32":
            raise DesignError('A search over a prior works in float64. Leave out precision="float32".')
        if problem.prior is None:
            check_in_region(problem.likelihood, problem.models)
        projection = Projection.of(region)
        lattice = lattice_of(problem) if given is None else None
        is_off_grid = bool(projection.movable.any()) and problem.replicates and given is None and lattice is None
        if not is_off_grid and lattice is None:
            check_estimable(problem.models)
        if given is None and (remark := too_wide_ranges(problem)):
            warnings.warn(remark, stacklevel=1)
        super().__init__(goals, options, given)
        if not problem.replicates and any(each.needs_pure_error for each in self.searched.criteria):
            raise DesignError("A criterion with pure error takes replicates. Drop replicates=False.")

        self.objectives = [
            prior_objective(goal, self.searched, self.variance_cap(goal), options) for goal in self.goals
        ]
        if len({each.over.draws.shape for each in self.objectives}) > 1:
            raise DesignError(
                "The priors of a batch must all be numbers, all be uncertain, or be tables of one length."
            )
        pool = _pool(problem, lattice, is_off_grid or given is not None)
        # A sphere ties the numeric factors of a grid point together, as a total ties a mixture's components.
        together = np.eye(len(region.factors), dtype=bool) | np.outer(region.in_mixture, region.in_mixture)
        if region.grid.on_sphere is not None and not (is_off_grid and projection.movable[region.is_process].all()):
            together |= np.outer(region.is_process, region.is_process)
        self.moves = Moves(
            pool=pool,
            projection=projection,
            is_free=np.arange(problem.runs) >= len(self.pinned),
            together=together | (region.table is not None),
            lattice=lattice,
            steps=STEPS if is_off_grid else 0,
            replicates=problem.replicates or given is not None,
        )
        self.devices = devices.usable_devices()[:1]
        self.plan = self._plan(effort)

    @property
    def pinned(self) -> Points:
        return self.problem.pinned.points

    def points(self, design: Points) -> Points:
        return design

    @property
    def jobs_at_once(self) -> int:
        """Small jobs of many goals share one call."""
        if len(self.goals) < MOST_JOBS_AT_ONCE or self.options.seconds:
            return 1
        return int(np.clip(MOST_JOBS_AT_ONCE * CHUNK_WORK / 10 / (self.plan.chains * self._work), 1, MOST_JOBS_AT_ONCE))

    @property
    def _work(self) -> int:
        return self.problem.runs * self.objectives[0].over.draws.shape[1] * _column_count(self.problem, self.searched)

    def _plan(self, effort: float) -> Plan:
        options, hardware, n = self.options, devices.hardware_of(self.devices), self.problem.runs
        draws, columns = self.objectives[0].over.draws.shape[1], _column_count(self.problem, self.searched)
        scored = max(draws, (1 + OPTIONS) * (min(draws, 64) if self.moves.steps else draws))
        rows = REGION_POINTS["largest_variance"] if self.objectives[0].needs("largest_variance") else 0
        chain_bytes = 64 * scored * columns * (n + rows + 2 * columns) + 64 * (1 + OPTIONS) * n**2 + 1e6
        if chain_bytes > hardware.chunk_memory:
            raise DesignError("One start of this search would not fit in memory. Set fewer prior_draws, runs or terms.")
        chains = MOST_CHAINS["gpu"] if hardware.platform == "gpu" else max(int(CHUNK_WORK / self._work), 1)
        chains = int(min(chains, MOST_CHAINS[hardware.platform], hardware.chunk_memory / chain_bytes))
        if draws > 1:
            sweeps = min(8 + 4 * n, MOST_SWEEPS_OVER_DRAWS)
        else:
            sweeps = min(6 + 2 * n * len(self.problem.factors), MOST_SWEEPS_AT_A_GUESS)
        return Plan(
            method="coordinate" if options.method == "coordinate" else "point",
            precision="float64",
            chains=chains,
            starts=options.starts or (None if options.seconds else chains * (1 if hardware.platform == "gpu" else 2)),
            sweeps=options.sweeps or math.ceil(sweeps * max(effort, 0.3)),
            chunk_bytes=chains * chain_bytes,
        )


def _pool(problem: Problem, lattice: Lattice | None, is_off_grid: bool) -> Points:
    pool = pool_between_levels(problem, lattice) if is_off_grid or lattice else problem.design_region.pool(POOL)
    pool, pinned = pool[first_of_each(pool)], problem.pinned.points
    if lattice is None or problem.replicates:
        return pool
    for point in pinned:
        pool = pool[(np.abs(pool - point) >= lattice.gaps).any(axis=1)]
    if len(pool) < problem.runs - len(pinned):
        raise RunCountError(
            f"Without replicates, {problem.runs - len(pinned)} runs need as many different settings, and there are "
            f"only {len(pool)}. Ask for fewer runs, use a smaller step=, or drop replicates=False."
        )
    return pool


def _column_count(problem: Problem, scorer: Scorer) -> int:
    reads = frozenset().union(*(needs_of(each, problem).reads for each in scorer.criteria))
    q = problem.model.n_potential if reads & {*OF_POTENTIAL, "matrices"} else 0
    return problem.pinning.searched.fixed.shape[1] - 1 + len(problem.judged_columns) + q


def prior_objective(goal: Goal, scorer: Scorer, cap: float, options: Options) -> PriorObjective:
    problem, units, q = goal.problem, goal.problem.pinning.searched, goal.problem.model.n_potential
    assert problem.likelihood is not None
    reads = tuple(needs_of(each, scorer.problem).reads for each in scorer.criteria)
    weights = tuple(
        each if each.region is None else each._replace(region=_thinned(each.region, own))
        for each, own in zip(scorer.term_weights, reads, strict=True)
    )
    draws = problem.likelihood.search_draws(_column_count(scorer.problem, scorer))
    caps = {**goal.caps, GUARD.label: cap}
    return PriorObjective(
        over=OverPrior.of(problem, units, scorer.criteria, weights, draws),
        reads=reads,
        weights=np.array([goal.compound.weight_of(each) for each in scorer.criteria]),
        log_caps=np.log([caps.get(each.label, math.inf) for each in scorer.criteria]),
        contaminations=standard_draws(q, options.draws or default_draws(q), options.seed) if q else np.zeros((0, 1)),
        replication=units.replication(()),
    )


def _thinned(points: Points, reads: frozenset[str]) -> Points:
    """For G, the grid's points come first, and those between its levels last."""
    if "largest_variance" not in reads:
        return points[: REGION_POINTS["variance"]]
    half = REGION_POINTS["largest_variance"] // 2
    return points if len(points) <= 2 * half else np.vstack([points[:half], points[-half:]])
