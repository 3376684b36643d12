"""How well selection finds the active terms, and what a follow-up gains: python -m experiments.studies.screening"""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxdoe as jd
from experiments.common import markdown, write_result

SELECTIONS, EXPERIMENTS, REPEATS = 400, 100, 4
Truth = Callable[[pd.DataFrame], np.ndarray]


def with_noise(truth: Truth, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return truth(table) + rng.normal(size=len(table))


def sum_of_terms(coefficients: dict[str, float]) -> Truth:
    formula = " + ".join(f"{size} * {term.replace(':', '*').replace('^', '**')}" for term, size in coefficients.items())
    return lambda table: table.eval(formula).to_numpy()


def sizes_of(terms: list[str], least: float, most: float, rng: np.random.Generator) -> dict[str, float]:
    return {term: float(rng.uniform(least, most) * rng.choice([-1, 1])) for term in terms}


def selection_rates(trials: int, rng: np.random.Generator) -> tuple[float, float, float]:
    """The share of active terms that are named, the false ones in a trial, and how often noise names any."""
    problem = jd.Problem(jd.cube(12), 25, "linear", "quadratic")
    runs = jd.definitive_screening(problem)

    def named(responses: np.ndarray) -> set[str]:
        probabilities = jd.select(problem, runs.assign(y=responses)).terms["probability"]
        return set(probabilities.index[probabilities > 0.5])

    results = []
    for _ in range(trials):
        mains = [f"x{number + 1}" for number in np.sort(rng.choice(12, 4, replace=False))]
        second_order = [f"{name}^2" for name in mains] + [f"{a}:{b}" for a, b in itertools.combinations(mains, 2)]
        active = sizes_of([*mains, *rng.choice(second_order, 2, replace=False).tolist()], 2, 4, rng)
        found = named(with_noise(sum_of_terms(active), runs, rng))
        results.append((len(found & set(active)) / 6, len(found - set(active)), bool(named(rng.normal(size=25)))))
    return tuple(np.mean(results, axis=0))  # type: ignore[return-value]


def continuations(design: jd.Design, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """The follow-up, and as many other runs in its place. The D-optimal ones are for the follow-up's own model."""
    problem, at_random = design.problem, design.table.copy()
    drawn = problem.decode(problem.pool[rng.integers(len(problem.pool), size=np.sum(~design.fixed))])
    at_random.loc[~design.fixed, list(problem.factors)] = drawn.to_numpy()
    return {"follow_up": design.table, "D-optimal": jd.search(problem, "D").table, "random": at_random}


def completed(table: pd.DataFrame, first: np.ndarray, truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    """The new block has an effect of its own."""
    return table.assign(y=[*first, *with_noise(truth, table[len(first) :], rng) + rng.normal()])


def settling(rng: np.random.Generator) -> dict[str, float]:
    """How often the true one of two aliased interactions comes out above 0.8, and the other below 0.2."""
    runs = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list("abce"))
    runs = runs.eval("d = a * b * c").eval("f = b * c * e")  # so that a:b is c:d
    problem = jd.Problem({name: [-1, 1] for name in "abcdef"}, 16, "linear", "interactions")
    real, twin = rng.permutation(["a:b", "c:d"]).tolist()
    truth = sum_of_terms(sizes_of([*"abcd", real], 1.5, 3, rng))
    first = with_noise(truth, runs, rng)
    design = jd.follow_up(jd.select(problem, runs.assign(y=first)), runs=4)

    def is_settled(table: pd.DataFrame) -> bool:
        found = jd.select(design.problem, completed(table, first, truth, rng)).terms["probability"]
        return bool(found[real] > 0.8 and found[twin] < 0.2)

    tables = continuations(design, rng)
    return {name: float(np.mean([is_settled(table) for _ in range(REPEATS)])) for name, table in tables.items()}


def locating(rng: np.random.Generator) -> dict[str, float]:
    """By how much the fitted best settings fall short of the true ones."""
    problem, peak = jd.Problem(jd.cube(3, levels=5), 15), rng.uniform(-0.8, 0.8, 3)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0] * np.sqrt(rng.uniform(1.5, 4, 3))
    grid = pd.DataFrame(itertools.product(np.linspace(-1, 1, 21), repeat=3), columns=list(problem.factors))

    def truth(table: pd.DataFrame) -> np.ndarray:
        return -np.sum(((table[list(problem.factors)].to_numpy() - peak) @ axes) ** 2, axis=1)

    runs = jd.box_behnken(problem)
    first = with_noise(truth, runs, rng)
    analysis = jd.analyze(problem, runs.assign(y=first), error="residual")
    design = jd.follow_up(analysis, runs=8, goal="max")

    def shortfall(fitted: jd.Analysis) -> float:
        return float(-truth(grid)[fitted.predicted(grid.to_numpy()).argmax()])

    def after(table: pd.DataFrame) -> float:
        return shortfall(jd.analyze(design.problem, completed(table, first, truth, rng), error="residual"))

    tables = continuations(design, rng)
    shortfalls = {name: float(np.mean([after(table) for _ in range(4 * REPEATS)])) for name, table in tables.items()}
    return shortfalls | {"none": shortfall(analysis)}


def compared(experiment: Callable[[np.random.Generator], dict[str, float]], heading: str) -> list[str]:
    rng, results, refused = np.random.default_rng(0), [], 0
    while len(results) < EXPERIMENTS:
        try:
            results.append(experiment(rng))
        except jd.DesignError:  # no term stands out, or the new runs are too few
            refused += 1
    table = pd.DataFrame(results)
    gaps = table.sub(table["follow_up"], axis=0)
    rows = [
        {
            "new runs": name,
            heading: f"{table[name].mean():.3f}",
            "against follow_up": "" if name == "follow_up" else f"{gaps[name].mean():+.3f} ± {gaps[name].sem():.3f}",
        }
        for name in table
    ]
    return [markdown(rows), *([f"`follow_up` refused {refused} further experiments.\n"] if refused else [])]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found, false, by_noise = selection_rates(SELECTIONS, np.random.default_rng(0))
    rates = {"active terms named": f"{found:.1%}", "false terms in a trial": f"{false:.2f}"}
    parts = [
        "## Selection\n",
        f"There are {SELECTIONS} trials on the definitive screening design for 12 factors in 25 runs. Each has four\n"
        "main effects and two of their squares and products, of 2σ to 4σ. A term is named if its probability is above\n"
        "0.5. As many trials have noise alone.\n",
        markdown([rates | {"trials of noise that name a term": f"{by_noise:.1%}"}]),
        "## Settling an aliased pair\n",
        f"Each of {EXPERIMENTS} experiments has six factors in 16 runs, in which a:b is c:d. One of those is active, "
        "and so\nare their four main effects, all at 1.5σ to 3σ. Four runs are added. The pair is settled if the true "
        "term then\nhas a probability above 0.8, and the other below 0.2. The D-optimal runs are for the follow-up's "
        "own model.\nThe last column is the mean difference, with its standard error.\n",
        *compared(settling, "share settled"),
        "## Finding the best settings\n",
        f"Each of {EXPERIMENTS} experiments has a Box–Behnken design of 15 runs, on a quadratic surface with a "
        "random peak\ninside the cube, and curvatures of 1.5σ to 4σ. Eight runs are added. The shortfall is the true "
        "response at\nthe peak, less that at the fitted best settings, over σ.\n",
        *compared(locating, "mean shortfall"),
    ]
    write_result("screening", "Selection and follow-up", "screening", parts)
