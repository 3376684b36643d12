"""The criteria, as objects with options, and what it takes to write one's own. docs/criteria.md has the formulas.

A criterion is a pure JAX function of a summary:

    summary = summarize(jd.design_matrices(problem, table), criterion.term_weights(problem))
    value = criterion(summary)
"""

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.cost import Cost
from jaxdoe.criteria.custom import from_summary
from jaxdoe.criteria.filling import Discrepancy, Maximin, MaxPro
from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.paper import DP, LP, MSE_D, MSE_L, A, D, L, LoF_DP, LoF_LP, MSE_D_point
from jaxdoe.criteria.prediction import IP, G, I
from jaxdoe.criteria.robust import GD, GL, Bayes_D, Bayes_DP, Bias_D, Bias_L, LoF_D, LoF_L
from jaxdoe.criteria.screening import QB
from jaxdoe.criteria.summary import Summary, summarize
from jaxdoe.criteria.targeted import C, T

__all__ = [
    "DP",
    "GD",
    "GL",
    "IP",
    "LP",
    "MSE_D",
    "MSE_L",
    "QB",
    "A",
    "Bayes_D",
    "Bayes_DP",
    "Bias_D",
    "Bias_L",
    "C",
    "Cost",
    "Criterion",
    "D",
    "DesignMatrices",
    "Discrepancy",
    "G",
    "I",
    "L",
    "LoF_D",
    "LoF_DP",
    "LoF_L",
    "LoF_LP",
    "MSE_D_point",
    "MaxPro",
    "Maximin",
    "Summary",
    "T",
    "from_summary",
    "summarize",
]
