"""The criteria in plain NumPy, straight from their formulas, as a reference that shares no code with jaxdoe."""

import itertools

import numpy as np
from scipy import integrate, linalg, optimize, stats


def monomials(k, degrees, highest_power):
    terms = (term for degree in degrees for term in itertools.combinations_with_replacement(range(k), degree))
    return [term for term in terms if max(map(term.count, term)) <= highest_power]


def columns(points, terms):
    return np.column_stack([np.prod(points[:, list(term)], axis=1) for term in terms])


def indicators(labels):
    _, positions = np.unique(np.asarray(labels), axis=0, return_inverse=True)
    return np.eye(positions.max() + 1)[positions.ravel()]


def pure_error_df(treatments, blocks):
    return len(blocks) - np.linalg.matrix_rank(np.hstack([indicators(blocks), indicators(treatments)]))


def criteria(points, blocks, levels=3, tau2=1.0, alpha=0.05):
    """A quadratic model with cubic potential terms, at coded points."""
    n, k = points.shape
    primary, potential = monomials(k, (1, 2), levels - 1), monomials(k, (3,), levels - 1)
    z, xp, xq, p, q = (
        indicators(blocks),
        columns(points, primary),
        columns(points, potential),
        len(primary),
        len(potential),
    )
    projector = np.eye(n) - z @ np.linalg.inv(z.T @ z) @ z.T
    m = xp.T @ projector @ xp
    alias = np.linalg.solve(m, xp.T @ projector @ xq)
    bias = xq.T @ projector @ xp @ alias
    s = xq.T @ projector @ xq - bias + np.eye(q) / tau2
    d = pure_error_df(points, blocks)
    weights = np.array([0.25 if len(term) == 2 and term[0] == term[1] else 1 for term in primary])
    eigenvalues = np.linalg.eigvalsh(tau2 * bias).clip(0)

    def f(numerator, level):
        return stats.f.ppf(level, numerator, d) if d else np.inf

    def integrand(u):
        return (1 - np.prod(1 + 2 * np.exp(u) * eigenvalues) ** -0.5) * np.exp(-np.exp(u))

    values = {"D": np.linalg.det(m) ** (-1 / p), "A": np.trace(np.linalg.inv(m)) / p}
    values["L"] = np.diag(np.linalg.inv(m)) @ weights / weights.sum()
    return values | {
        "DP": values["D"] * f(p, 1 - alpha),
        "LP": values["L"] * f(1, (1 - alpha) ** (1 / p)),
        "LoF_DP": np.exp(-np.linalg.slogdet(s)[1] / q) * f(q, 1 - alpha),
        "LoF_LP": np.trace(np.linalg.inv(s)) / q * f(1, (1 - alpha) ** (1 / q)),
        "MSE_D": values["D"] * np.exp(integrate.quad(integrand, -45, 5, epsabs=1e-12, limit=200)[0] / p),
        "MSE_D_point": values["D"] * (1 + tau2 * bias.sum()) ** (1 / p),
        "MSE_L": (np.trace(np.linalg.inv(m)) + tau2 * np.sum(alias**2)) / p,
        "pure_error_df": d,
        "lack_of_fit_df": n - z.shape[1] - p - d,
    }


def stratified(points, strata, fixed, tau2=1.0, alpha=0.05):
    """The same models. `strata` maps a name to its labels, its factors' positions and its ratio; `fixed` is Z."""
    n, k = points.shape
    primary, potential = monomials(k, (1, 2), 2), monomials(k, (3,), 2)
    xp, xq, p, q, t = (
        columns(points, primary),
        columns(points, potential),
        len(primary),
        len(potential),
        indicators(points),
    )
    units = {name: indicators(labels) for name, (labels, _, _) in strata.items()}
    z = np.hstack([fixed, *(units[name] for name, (_, _, ratio) in strata.items() if np.isinf(ratio))])
    v = np.eye(n) + sum(ratio * units[s] @ units[s].T for s, (_, _, ratio) in strata.items() if np.isfinite(ratio))
    w = np.linalg.inv(v)
    projector = w - w @ z @ np.linalg.pinv(z.T @ w @ z, 1e-12) @ z.T @ w
    m = xp.T @ projector @ xp
    alias = np.linalg.solve(m, xp.T @ projector @ xq)
    bias = xq.T @ projector @ xp @ alias
    s = xq.T @ projector @ xq - bias + np.eye(q) / tau2

    def rank(*parts):
        return np.linalg.matrix_rank(np.hstack(parts))

    def nested(inner, outer):
        return rank(units[inner], units[outer]) == rank(units[inner])

    d = {"run": n - rank(t, z, *units.values())}
    for name in strata:
        others = [units[other] for other in strata if not nested(other, name)]
        d[name] = rank(t, z, *others, units[name]) - rank(t, z, *others)

    def stratum_of(term):
        for name in sorted(strata, key=lambda name: units[name].shape[1]):
            if set(term) <= {factor for other in strata if nested(name, other) for factor in strata[other][1]}:
                return name
        return "run"

    def f(terms, level, numerator=None):
        own = [stratum_of(term) for term in terms]
        return np.array([stats.f.ppf(level, numerator or own.count(s), d[s]) if d[s] else np.inf for s in own])

    weights = np.array([0.25 if len(term) == 2 and term[0] == term[1] else 1 for term in primary])
    variances, logdets = np.diag(np.linalg.inv(m)), (np.linalg.slogdet(m)[1], np.linalg.slogdet(s)[1])
    values = {"D": np.exp(-logdets[0] / p), "A": variances.mean(), "LoF_L": q / np.trace(s)}
    return values | {
        "DP": values["D"] * stats.gmean(f(primary, 1 - alpha)),
        "LP": weights * variances @ f(primary, (1 - alpha) ** (1 / p), 1) / weights.sum(),
        "LoF_DP": np.exp(-logdets[1] / q) * stats.gmean(f(potential, 1 - alpha)),
        "LoF_LP": np.diag(np.linalg.inv(s)) @ f(potential, (1 - alpha) ** (1 / q), 1) / q,
        "Bayes_DP": np.exp(-sum(logdets) / (p + q)) * stats.gmean(f(primary + potential, 1 - alpha)),
        "MSE_D_point": values["D"] * (1 + tau2 * bias.sum()) ** (1 / p),
        "MSE_L": (variances.sum() + tau2 * np.sum(alias**2)) / p,
        "lack_of_fit_df": rank(t, z) - rank(xp, z),
        **{"pure_error_df" + f"[{name}]" * (name != "run"): df for name, df in d.items()},
    }


def reml(y, x, units):
    """The variances of the units and then of the runs, by a general optimiser on the whole likelihood."""

    def deviance(roots):
        v = roots[-1] ** 2 * np.eye(len(y)) + sum(root**2 * z @ z.T for root, z in zip(roots, units, strict=False))
        kvk = contrasts.T @ v @ contrasts
        return np.linalg.slogdet(kvk)[1] + y @ contrasts @ np.linalg.solve(kvk, contrasts.T @ y)

    contrasts, options = linalg.null_space(x.T), {"xatol": 1e-8, "fatol": 1e-13, "maxfev": 5000}
    return optimize.minimize(deviance, np.ones(len(units) + 1), method="Nelder-Mead", options=options).x ** 2
