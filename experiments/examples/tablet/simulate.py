"""Stands in for the tablet press and the laboratory: python simulate.py RUNS RESULTS"""

import sys

import numpy as np
import pandas as pd


def measured(runs: pd.DataFrame) -> pd.DataFrame:
    """A batch that happens to be hard is also slower to dissolve, and less friable."""
    water, lubricant, force = (runs["water"] - 30) / 6, (runs["lubricant"] - 1) / 0.5, (runs["force"] - 12) / 4
    shared, *own = np.random.default_rng(1).normal(size=(3, len(runs)))
    hardness = 100 + 9 * water - 8 * lubricant + 20 * force - 5 * force**2 + 4 * water * force + 3 * shared
    dissolved = 87 - 5 * water - 4 * lubricant - 4 * force - 3 * water**2 - 2 * lubricant * force - shared / 2 + own[0]
    friability = np.exp(-1.1 - 0.25 * water + 0.2 * lubricant - 0.45 * force - 0.04 * shared + 0.06 * own[1])
    return runs.assign(hardness=hardness.round(), dissolved=dissolved.round(1), friability=friability.round(2))


if __name__ == "__main__":
    measured(pd.read_csv(sys.argv[1])).to_csv(sys.argv[2], index=False)
