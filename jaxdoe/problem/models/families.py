"""How a response varies about its mean, and how the mean follows from the predictor η. In NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jax.scipy import special as jax_special
from jaxtyping import Bool, Float
from scipy import special

from jaxdoe.errors import DesignError, listing, unknown
from jaxdoe.support.arrays import AnyArray, namespace

LINKS = {  # of each family, from its default
    "normal": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "identity"),
    "poisson": ("log", "sqrt", "identity"),
    "gamma": ("log", "inverse", "identity"),
    "choice": ("logit",),
}
CANONICAL = {"binomial": "logit", "poisson": "log"}
POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse": -1.0}
# Beyond these, a weight would round to 0, or a mean overflow.
LIMITS = {"logit": (-200.0, 200.0), "probit": (-25.0, 25.0), "cloglog": (-200.0, 5.7), "log": (-300.0, 300.0)}
LEAST_CHANCE = 1e-12  # a curve may reach 0 or 1, where a run's weight would be infinite

Numbers = Float[AnyArray, "..."]


class Link(NamedTuple):
    """The scale on which a model is linear."""

    name: str = "identity"
    is_chance: bool = False  # the predictor is itself a probability

    def _limited(self, predictor: Numbers) -> Numbers:
        return namespace(predictor).clip(predictor, *LIMITS[self.name])

    def mean(self, predictor: Numbers) -> Numbers:
        if self.is_chance:
            return namespace(predictor).clip(predictor, LEAST_CHANCE, 1 - LEAST_CHANCE)
        if self.name in POWERS:
            return predictor ** int(1 / POWERS[self.name])
        xp, eta = namespace(predictor), self._limited(predictor)
        if self.name == "probit":
            return (special if xp is np else jax_special).ndtr(eta)
        if self.name == "cloglog":
            return -xp.expm1(-xp.exp(eta))
        return xp.exp(eta) if self.name == "log" else 1 / (1 + xp.exp(-eta))

    def complement(self, predictor: Numbers) -> Numbers:
        """1 less a probability, with all its digits."""
        xp = namespace(predictor)
        if self.is_chance:
            return self.mean(1 - predictor)
        return xp.exp(-xp.exp(self._limited(predictor))) if self.name == "cloglog" else self.mean(-predictor)

    def slope(self, predictor: Numbers) -> Numbers:
        """dμ/dη."""
        if self.name in POWERS:
            exponent = int(1 / POWERS[self.name])
            return exponent * predictor ** (exponent - 1)
        xp, eta = namespace(predictor), self._limited(predictor)
        if self.name == "probit":
            return xp.exp(-(eta**2) / 2) / (2 * np.pi) ** 0.5
        if self.name == "cloglog":
            return xp.exp(eta - xp.exp(eta))
        odds = xp.exp(eta)
        return odds if self.name == "log" else 1 / (odds + 2 + 1 / odds)

    def predictor(self, mean: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        if self.name in POWERS:
            return mean ** POWERS[self.name]
        if self.name == "cloglog":
            return np.log(-np.log1p(-mean))
        return {"log": np.log, "logit": special.logit, "probit": special.ndtri}[self.name](mean)

    def of(self, response: str) -> str:
        """As in a formula."""
        return response if self.name == "identity" else f"{self.name}(mean of {response})"

    def interval(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the mean, from one of the predictor."""
        if self.is_chance:
            return np.clip(lower, 0, 1), np.clip(upper, 0, 1)
        if self.name in ("sqrt", "inverse"):
            lower, upper = np.maximum(lower, 0), np.maximum(upper, 0)
        with np.errstate(divide="ignore"):
            ends = self.mean(lower), self.mean(upper)
        return np.minimum(*ends), np.maximum(*ends)


class Family(NamedTuple):
    name: str
    link: Link

    @classmethod
    def of(cls, name: Any, link: Any) -> "Family":
        if not isinstance(name, str) or name.casefold() not in LINKS:
            raise unknown("family", name, LINKS)
        links = LINKS[name := name.casefold()]
        if link is not None and link not in links:
            raise DesignError(f"The link of the {name} family is one of: {listing(links)}. You gave {link!r}.")
        if name == "choice":  # a run has only a utility, and its chance depends on the rest of its set
            return cls(name, Link())
        return cls(name, Link(link or links[0], (name, link) == ("binomial", "identity")))

    @property
    def is_plain(self) -> bool:
        return (self.name, self.link.name) == ("normal", "identity")

    @property
    def has_dispersion(self) -> bool:
        """Or else the mean alone sets the variance."""
        return self.name in ("normal", "gamma")

    @property
    def has_limits(self) -> bool:
        """Whether finite parameters can take a count's mean to 0, or a chance to 1."""
        return self.name in ("binomial", "poisson") and self.link.name == "identity"

    def variance(self, predictor: Numbers) -> Numbers:
        """Of one trial, over the dispersion."""
        mean = self.link.mean(predictor)
        if self.name == "binomial":
            return mean * self.link.complement(predictor)
        return mean ** {"normal": 0, "choice": 0, "poisson": 1, "gamma": 2}[self.name]

    def weight(self, predictor: Numbers) -> Numbers:
        """w = (dμ/dη)² / var(μ): what a run tells of its own predictor."""
        slope = self.link.slope(predictor)
        return slope if CANONICAL.get(self.name) == self.link.name else slope * (slope / self.variance(predictor))

    def allows(self, predictor: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        if self.link.is_chance:
            return (predictor > -LEAST_CHANCE) & (predictor < 1 + LEAST_CHANCE)
        if self.link.name in POWERS and self.name not in ("normal", "choice"):
            return np.isfinite(predictor) & (predictor > 0)
        return np.isfinite(predictor) & ((predictor != 0) | (self.link.name != "inverse"))

    def deviances(self, responses: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        """Of each run, for one trial. A binomial response is a proportion here."""
        mean = self.link.mean(predictor)
        if self.name == "binomial":
            failures = special.rel_entr(1 - responses, self.link.complement(predictor))
            return 2 * (special.rel_entr(responses, mean) + failures)
        if self.name == "poisson":
            return 2 * special.kl_div(responses, mean)
        if self.name == "gamma":
            return 2 * (responses / mean - 1 - np.log(responses / mean))
        return (responses - mean) ** 2

    def simulate(self, predictor: np.ndarray, trials: Any, dispersion: Any, rng: np.random.Generator) -> np.ndarray:
        mean = self.link.mean(predictor)
        if self.name == "binomial":
            if dispersion > 1:  # beta-binomial
                size = (trials - dispersion) / (dispersion - 1)
                mean = rng.beta(np.maximum(size * mean, 1e-9), np.maximum(size * (1 - mean), 1e-9))
            return rng.binomial(np.asarray(trials, int), mean) / trials
        if self.name == "poisson":  # as a rate, over an exposure of `trials`
            mean = mean * trials
            if dispersion > 1:  # negative binomial
                mean = rng.gamma(np.maximum(mean, 0) / (dispersion - 1), dispersion - 1)
            return rng.poisson(np.clip(mean, 0, 1e15)) / np.asarray(trials, float)
        if self.name == "gamma":
            return np.maximum(rng.gamma(1 / dispersion, np.abs(mean) * dispersion), 1e-300)
        return mean + rng.normal(0, dispersion**0.5, mean.shape)
