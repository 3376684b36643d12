"""What a design can do, before any response is known."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from jaxdoe.analysis.fitting.least_squares import label_contrasts
from jaxdoe.designs.display import Section, Sections, model_remarks, rough
from jaxdoe.designs.fractions.confounding import Confounding, confounding_of
from jaxdoe.errors import listing
from jaxdoe.planning.diagnosis.incomplete_blocks import NO_INCOMPLETE_BLOCKS, BlockComparisons
from jaxdoe.planning.diagnosis.spacing import Spacing
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.runs import Runs

GOOD_POWER = 0.8

EFFECT_OF_LABELS = "An effect of 1 puts the labels' means 1 sigma from their average, as a root mean square."


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Sections):
    """What a design can do. All is in coded units, and in units of the error's standard deviation σ.

    Attributes:
        degrees_of_freedom: of the blocks (with the intercept), the model, lack of fit and pure error. With strata,
            "pure error" is that of the runs, and each stratum has its own.
        coefficients: each primary column's standard error and variance inflation.
        power: of each term's test when its coefficient is `effect`, with either estimate of the error. A term with
            several columns has coefficients of that length, in the direction that is hardest to detect. With random
            strata, it also has each term's stratum, and the error df of either test.
        lack_of_fit_power: of that test, averaged over the prior of the potential terms. NaN without any.
        potential_power: of that test when one potential term alone has the coefficient `effect`.
        alias: how much of each potential coefficient leaks into each primary estimate.
        correlations: between all model columns, within blocks.
        design_space: the prediction variance that each fraction of the region stays below.
        problem: as it was given, with any further terms of its presets that these runs can estimate.
        variance_ratios: how the design fares if one random stratum's ratio is a tenth, or ten times, what was assumed.
    """

    alpha: float
    effect: float
    degrees_of_freedom: dict[str, int]
    coefficients: pd.DataFrame
    power: pd.DataFrame
    lack_of_fit_power: float
    potential_power: pd.DataFrame
    alias: pd.DataFrame
    correlations: pd.DataFrame
    design_space: pd.DataFrame
    problem: Problem
    variance_ratios: pd.DataFrame
    _aliasing: tuple[str, ...] = ()
    _incomplete: BlockComparisons = NO_INCOMPLETE_BLOCKS
    _runs: Runs | None = field(default=None, kw_only=True)

    @cached_property
    def spacing(self) -> Spacing:
        assert self._runs is not None
        return Spacing(self.problem, self._runs.points)

    @cached_property
    def _confounding(self) -> Confounding | None:
        return None if self._runs is None else confounding_of(self.problem, self._runs)

    @property
    def word_lengths(self) -> dict[int, float]:
        """Of a two-level design, beside any center points: Xu and Wu's generalised count of words, by their length."""
        return {} if self._confounding is None else dict(self._confounding.word_lengths)

    @property
    def resolution(self) -> float | None:
        """The least length with a count above 0. It is infinite for a full factorial, and None beyond two levels."""
        return None if self._confounding is None else self._confounding.resolution

    @property
    def alias_chains(self) -> list[list[str]]:
        """The groups of main effects and products of two that are fully aliased."""
        own = self._confounding
        return [] if own is None else [[own.name_of(term) for term in chain] for chain in own.chains]

    @property
    def generators(self) -> list[str]:
        """Of a regular fraction: each added factor as a product of the basic ones."""
        return [] if self._confounding is None else self._confounding.generators

    @property
    def least_distance(self) -> float:
        """Between two different settings, where each factor's range is 1, and different labels are 1 apart."""
        return float(self.spacing.to_nearest_run.min())

    @property
    def largest_gap(self) -> float:
        """The greatest distance from a point of the region to its nearest run, as far as a search finds it."""
        return self.spacing.emptiest[1]

    @property
    def projections(self) -> pd.DataFrame:
        """For each pair of factors, from the worst: its `largest gap`, `least distance` and `correlation`."""
        return self.spacing.projections

    @property
    def worst_projection(self) -> tuple[str, ...]:
        """The two factors in which the runs leave the largest gap."""
        return tuple(self.projections.loc[0, ["first", "second"]] if len(self.projections) else self.problem.factors)

    @property
    def efficiency_factors(self) -> pd.DataFrame:
        """For each factor with more labels than some unit has runs: its `efficiency factor`, and an `upper bound`."""
        return self._incomplete.efficiency_factors

    @property
    def concurrences(self) -> dict[tuple[str, str], pd.DataFrame]:
        """By such a factor and "block" or a stratum: how often each pair of its labels meets in one unit."""
        return self._incomplete.concurrences

    def verdict(self) -> list[str]:
        """What can be estimated and with what power, whether the model can be checked, and what to worry about."""
        lines = [self._of_power(), self._of_lack_of_fit(), self._of_bias(), *self._aliasing]
        lines += self._incomplete.verdict() + (self._confounding.verdict() if self._confounding else [])
        if self.spacing.fills_space:
            lines = self.spacing.verdict() + ([] if self.problem.primary is None else lines)
        return list(filter(None, [*lines, model_remarks(self.problem)]))

    def _of_power(self) -> str:
        if not len(self.power):
            return ""
        text = f"These runs can estimate all {len(self.power)} terms of the model."
        if (count := len(self.problem.primary_columns)) > len(self.power):
            text = f"{text[:-1]}, which have {count} coefficients."
        source = "pure error" if self.power["pure error"].any() else "residual"
        power = self.power[source].round(9)
        if not power.any():
            return f"{text} Nothing is left to estimate the noise from, so no term has a test."
        text += f" A term of {self.effect:g} times the noise would be detected with power "
        if power.max() - power.min() > 0.005:
            text += f"from {power.min():.2f} ({power.idxmin()}) to {power.max():.2f} ({power.idxmax()})"
        else:
            text += f"{power.max():.2f}"
        text += "." if source == "pure error" else ", if the model is right: no run is repeated to check it."
        if 0 < len(weak := power.index[power < GOOD_POWER]) < len(power):
            text += f" It is below {GOOD_POWER:g} for: {listing(weak, 8)}."
        if self.problem.design_region.in_mixture.any():
            text += " A product of two components bends the response by at most a quarter of its coefficient,"
            text += " so it has to be large to matter or to show."
        return text

    def _of_lack_of_fit(self) -> str:
        counts = self.degrees_of_freedom
        if not counts["pure error"]:
            return "They cannot test for lack of fit, since they have no replicates."
        if not counts["lack of fit"]:
            return "They cannot test for lack of fit, since they have only the settings that the model needs."
        if not len(self.potential_power):
            return "They can test for lack of fit."
        return (
            "They can test for lack of fit. If the potential terms are as large as you expect, "
            f"the test will show it {self.lack_of_fit_power:.0%} of the time."
        )

    def _of_bias(self) -> str:
        alias = self.alias.abs().stack()
        if not len(alias) or alias.max() <= 1e-9:
            return ""
        primary, potential = alias.round(9).idxmax()
        return (
            f"The largest bias would come from {potential}: if that term is real, the estimate of {primary} "
            f"is off by {alias.max():.2g} times its coefficient."
        )

    @property
    def _power_of_the_tests(self) -> pd.DataFrame:
        """Without a source of error that has no degrees of freedom, and so only zeros."""
        sources = [name for name in ("pure error", "residual") if name in self.power]
        lacking = [name for name in sources if not self.power[name].any()]
        unused = [column for column in self.power if any(name in column for name in lacking)]
        return self.power.iloc[:0] if sources and lacking == sources else self.power.drop(columns=unused)

    def all_sections(self) -> list[Section]:
        size = f"a coded coefficient of {self.effect:g} times the noise (sigma), in a test at alpha = {self.alpha:g}"
        counts = dict(self.degrees_of_freedom)
        if not self.problem.is_blocked:
            name = "intercept" if counts["blocks"] == 1 else "intercept and units"
            counts = {name: counts.pop("blocks"), **counts}
        powers = {"pure error": "power (noise from replicates)", "residual": "power (noise from residuals)"}
        first = [Section("Verdict", "\n".join(self.verdict()), None)]
        first += self.spacing.sections() if self.spacing.fills_space else []
        if self.problem.primary is None:
            return first
        return [
            *first,
            Section("Degrees of freedom", "What the runs are spent on.", pd.DataFrame([counts])),
            Section(
                "Precision",
                "Standard errors are multiples of the noise of one run. "
                "A variance inflation of 1 means that a term is unrelated to the others.",
                rough(self.coefficients),
            ),
            Section(
                "Power for each term",
                f"The chance to detect {size}, by each way in which these runs can estimate the noise.",
                rough(self._power_of_the_tests).rename(columns=powers),
            ),
            *(self._confounding.sections() if self._confounding else []),
            *self._incomplete.sections(),
            *label_contrasts(self.problem, EFFECT_OF_LABELS),
            Section(
                "If a variance ratio is ten times less or more",
                "The ratio is only a guess. D and A are criteria, and less is better. The power is the weakest term's.",
                rough(self.variance_ratios),
            ),
            Section(
                "Power of the lack-of-fit test",
                f"The chance that it shows a potential term, if that alone is real and has {size}.",
                rough(self.potential_power.loc[:, self.potential_power.any()]),
            ),
        ]
