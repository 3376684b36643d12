"""How much work and memory a chain takes. Both are counted from the sizes of its arrays, and no clock is read.

The unit of work is one pass of a formula over one number. The counts are rough, since they only share out the effort.
"""

from collections.abc import Sequence

from jaxdoe.criteria.filling import Discrepancy
from jaxdoe.engine.general.objective import REGION_POINTS, GeneralObjective
from jaxdoe.engine.moves.anneal import AnnealingMove
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.coordinate import CoordinateMove
from jaxdoe.engine.moves.hop import OPTIONS, REVERSE, SHORTLIST, SHORTLIST_DRAWS, HopMove
from jaxdoe.engine.moves.move import Move
from jaxdoe.engine.moves.point import PointMove
from jaxdoe.engine.pairs.objective import PairObjective
from jaxdoe.engine.updates.fits import uses_runs_inverse
from jaxdoe.engine.updates.objective import Objective

PRODUCT = 1 / 16  # the work of one multiplication within a product of matrices
OVERHEAD = 5000  # of a step, however small
RUN_OVERHEAD = 40  # of a run's turn in annealing
ASKING_PYTHON = 10_000  # for each setting that a user's function is given


class Sizes:
    """Of one problem under one objective."""

    def __init__(self, objective: Objective) -> None:
        self.n, self.primary, self.columns = len(objective.effects.blocks), objective.primary_end, objective.n_columns
        n, q = self.n, self.columns - self.primary
        self.full = 0  # the order of the inverse that the full fit keeps
        if objective.needs_posterior:
            self.full = n + self.primary if uses_runs_inverse(n, q) else self.columns
        self.wide_entries = (n + self.primary) ** 2 + 4 * n * q if uses_runs_inverse(n, q) else self.columns**2
        self.draws = sum(len(each) for each in (*objective.contaminations.values(), *objective.regions.values()))
        self.users = sum(part.work for part in objective.parts if "matrices" in part.reads)
        self.own = self.users + 2 * len(objective.pairs) * self.columns**2
        self.aliases = len(objective.readers("squared_bias"))
        # The quadratic forms in a move's Δ: those of the primary fit, and those of whole rows.
        self.narrow = 1 + len(objective.primary_weights) + len(objective.regions)
        self.wide = objective.needs_posterior + len(objective.potential_weights) + 2 * self.aliases
        self.wide += 2 * (len(objective.pairs) + ("expected_log_bias" in objective.contaminations))
        self.wide += sum(part.has_gradient for part in objective.parts)
        self.spans = [each.shape[1] for each in objective.replication.spans] if objective.needs_pure_error else []
        self.is_network = objective.spreading is not None

    def _forms(self, wide: bool) -> tuple[int, int, int]:
        """How many they are, their summed widths, and their summed entries."""
        count = self.wide if wide else 0
        widths = self.narrow * self.primary + count * self.columns
        return self.narrow + count, widths, self.narrow * self.primary**2 + count * self.wide_entries

    def _written_out(self, runs: int, wide: bool) -> float:
        """The work of a move whose Δ is written out, for so many runs."""
        _, widths, entries = self._forms(wide)
        blocks = (2 * runs) ** 3 * (2 if self.full else 1) if runs > 1 else 0
        return 20 + runs * (2 * self.columns + widths + entries * PRODUCT) + blocks

    def place_work(self, move: Move) -> float:
        """Of ranking all the options of one place."""
        if move.ranking is None:
            return move.options * self._exact_work(move)
        count, widths, entries = self._forms(move.ranking == "ranking")
        if isinstance(move, CarriedMove):
            return move.options * 9 * count
        compared = 0 if self.is_network else len(self.spans) * self.n / 4
        if isinstance(move, CoordinateMove) and move.touched:
            few = sum(each.columns.shape[1] for each in move.touched)
            each = 20 + count * few * (2 + few * PRODUCT) + 2 * move.shifts.shape[-1] + compared
        elif isinstance(move, CoordinateMove) or move.unit_runs:
            each = self._written_out(max(move.unit_runs, 1), move.ranking == "ranking") + move.unit_runs * compared
        else:
            each = 2 * (count + len(self.spans)) + widths * PRODUCT * (1 if isinstance(move, PointMove) else 3)
        return move.options * each + 2 * entries * PRODUCT + sum(size * self.n for size in self.spans) * PRODUCT

    def _exact_work(self, move: Move) -> float:
        runs = max(move.unit_runs, 1)
        recounted = sum(self.n * (40 + size**2 * PRODUCT) + size**3 for size in self.spans) if runs > 1 else 0
        along_draws = self.draws * (5 + 4 * self.columns * PRODUCT)
        return (
            self._written_out(runs, True) + runs * self.n * self.columns * PRODUCT + along_draws + self.own + recounted
        )

    def step_work(self, move: Move) -> float:
        """Of one chain."""
        n, entries = self.n, self._forms(move.ranking == "ranking")[2]
        fits = self.narrow * self.primary**2 + self.full**2 + n * self.columns / 2
        bias = n * self.primary * (self.draws + self.aliases * self.columns) * PRODUCT
        pure_error = 0 if self.is_network else sum(n * n * (1 + size) * PRODUCT + size**3 for size in self.spans)
        work = OVERHEAD + move.panel * self.place_work(move) + fits + bias + 5 * self.own
        if move.ranking is not None and move.shortlist:
            work += move.shortlist * self._exact_work(move)
        if isinstance(move, CarriedMove):
            return work
        work += pure_error + (self.rebuild_work if move.unit_runs else 0)
        if isinstance(move, CoordinateMove) and move.touched:  # its blocks are looked up in whole matrices
            return (
                work
                + move.options * entries * PRODUCT
                + (self.wide * self.columns**3 * PRODUCT) * (move.ranking == "ranking")
            )
        return work + (0 if move.unit_runs else move.options * entries * PRODUCT / 2)

    @property
    def rebuild_work(self) -> float:
        products = self.n * (self.primary**2 + self.full * self.columns) + 4 * (self.primary**3 + self.full**3)
        return 4 * OVERHEAD + 8 * self.n * self.columns + products * PRODUCT + self.own

    def round_work(self, moves: Sequence[Move]) -> float:
        return self.rebuild_work + sum(move.steps * self.step_work(move) for move in moves)

    def program_parts(self, moves: Sequence[Move]) -> float:
        """The length of the compiled program, and so the time for compiling it. Point exchange under D has 2."""
        return 1 + sum(
            (1 + (self.narrow - 1 + self.wide + sum(map(bool, self.spans))) / 4 + bool(move.shortlist) / 2)
            * (8 if self.own else 2 if move.unit_runs or isinstance(move, CarriedMove) else 1)
            for move in moves
        )

    def chain_numbers(self, moves: Sequence[Move]) -> float:
        """The most numbers that a chain holds at once."""
        fits = 4 * (self.narrow * self.primary**2 + self.full**2) + 4 * self.n * (self.columns + self.draws)
        fits += 0 if self.is_network else 3 * len(self.spans) * self.n**2
        return fits + max(map(self._step_numbers, moves))

    def _step_numbers(self, move: Move) -> float:
        count, widths, _ = self._forms(move.ranking == "ranking")
        exchanges, runs, each = move.panel * move.options, max(move.unit_runs, 1), 2 + 2 * count
        matrices = (
            2 * (count - self.narrow) * self.columns**2
            if self.columns <= 2 * self.n or move.options > self.columns
            else 0
        )
        if isinstance(move, CarriedMove):
            each += 2 * move.touched.columns.shape[1]
        elif isinstance(move, CoordinateMove) and move.touched:
            each += 3 * sum(part.columns.shape[1] for part in move.touched) + move.shifts.shape[-1]
            matrices = 2 * (count - self.narrow) * self.columns**2
        elif isinstance(move, CoordinateMove) or move.unit_runs:
            each += runs * (2 * self.columns + widths + 16 * runs)
        needs_rows = self.own or (self.is_network and self.spans)
        exact = runs * 4 * (self.columns + self.n) + 4 * self.draws + (3 * self.n * self.columns if needs_rows else 0)
        return exchanges * each + matrices + 2 * move.panel * (widths + self.n) + (move.shortlist or 0) * exact


class HopSizes:
    """Of one problem under the general scorer."""

    def __init__(
        self, objective: GeneralObjective, move: HopMove, columns: int, runs: int, free_runs: int, replicates: bool
    ) -> None:
        self.draws, self.free_runs, self.free_settings = objective.n_draws, free_runs, free_runs * len(move.together)
        self.by_clusters, self.runs_a_solver = move.by_clusters, objective.runs_a_solver
        self.score_numbers = runs * self.draws * (columns := max(columns, 1))  # in one design's rows at all the draws
        pair_terms = objective.n_filling * runs**2 * len(move.together)

        n, outputs = len(move.is_pinned), objective.n_outputs
        rest = 2 * columns + outputs * (REGION_POINTS["largest_variance"] if objective.needs("largest_variance") else 0)
        scored = max(self.draws, (1 + OPTIONS) * move.exchange_draws) * (outputs * n + rest)
        if move.by_clusters and objective.clusters is not None:
            options = max((1 + OPTIONS) * SHORTLIST_DRAWS, (1 + SHORTLIST) * move.exchange_draws)
            options = (1 + OPTIONS) * move.exchange_draws if objective.takes_the_worst else options
            scored = self.draws * (outputs * n + rest) + options * (
                outputs * objective.clusters.members.shape[1] + rest
            )
        compared = len(move.together) if move.by_clusters and replicates else n
        self._numbers = 8 * scored * columns + 8 * (1 + OPTIONS) * n * compared + 1.25e5
        self._numbers += 6 * pair_terms + 3 * (1 + OPTIONS) * objective.n_filling * runs**2
        scores = move.exchanges * (1 + OPTIONS) * move.exchange_draws / self.draws + 4 * move.descent_steps
        self.hop_work = scores * (OVERHEAD / 4 + self.score_numbers * (4 + columns) + 3 * pair_terms)
        # Exchanges alone must then find the way, among far more arrangements than a set of runs has.
        self.arranges = bool(pair_terms) or move.is_latin is not None or REVERSE in move.kinds

    def chain_numbers(self, moves: Sequence[Move]) -> float:
        return self._numbers


class PairSizes:
    """Of one problem under the pair scorer."""

    def __init__(self, objective: PairObjective, move: AnnealingMove, runs: int, asks_python: bool) -> None:
        factors, self.free_runs = len(move.is_smooth), move.places
        self.free_settings = move.places * factors
        entries = len(objective.criteria) * move.places * runs * (1 if objective.dtype == "float32" else 2)
        slowness = max(2 if isinstance(each, Discrepancy) else 1 for each in objective.criteria)
        turns = len(move.alone) + (move.in_jumps is not None) * factors
        of_a_run = ASKING_PYTHON * factors if asks_python else RUN_OVERHEAD + factors * (1 + 4 * move.is_restricted)
        self.step_work = slowness * move.sweeps * turns * (entries + move.places * of_a_run) + 4 * factors * runs**2
        self._numbers = 12 * len(objective.criteria) * runs**2 + 16 * runs * factors + 1.25e5

    def chain_numbers(self, moves: Sequence[Move]) -> float:
        return self._numbers
