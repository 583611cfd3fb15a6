"""The REML maximum of a structured problem, by dense formulas and BFGS from random starts."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def dense_maximum(problem, n_starts=3):
    data, rng = problem.long, np.random.default_rng(0)
    s, g = pd.factorize(data.s, sort=True)[0], data.g.to_numpy() - 1
    size, is_traits = s.max() + 1, problem.data is not None
    units = data.y.groupby(s).std().to_numpy()[s] if is_traits else np.ones(len(s))
    y, sites = data.y.to_numpy() / units, np.eye(size)[s]
    kinship = np.equal.outer(g, g) if problem.kinship is None else problem.kinship[np.ix_(g, g)]
    same_record = np.equal.outer(data.record.to_numpy(), data.record.to_numpy())
    counts = [size * problem.rank, size * problem.has_specific, size**2 if is_traits else 1]
    constant = (len(y) - size) * np.log(2 * np.pi) + 2 * np.log(units).sum()
    constant -= 2 * np.log(pd.Series(units).groupby(s).first()).sum()

    def deviance(x):
        loadings, specific, root = np.split(x, np.cumsum(counts)[:-1])
        loadings, root = loadings.reshape(size, -1), root.reshape(size, -1) if is_traits else root
        genetic = loadings @ loadings.T + (np.diag(specific**2) if len(specific) else 0)
        residual = root @ root.T if is_traits else root**2 * np.eye(size)
        v = genetic[np.ix_(s, s)] * kinship + residual[np.ix_(s, s)] * same_record
        try:
            factor = linalg.cho_factor(v)
        except linalg.LinAlgError:
            return 1e10, np.zeros(len(x))
        inverse = linalg.cho_solve(factor, np.eye(len(y)))
        weighted = inverse @ sites
        p = inverse - weighted @ np.linalg.solve(sites.T @ weighted, weighted.T)
        slope = p - np.outer(p @ y, p @ y)
        by_genetic, by_residual = (sites.T @ (slope * m) @ sites for m in (kinship, same_record))
        gradient = [
            by_genetic @ loadings,
            by_genetic.diagonal()[: len(specific)] * specific,
            by_residual @ root if is_traits else np.trace(by_residual) * root,
        ]
        value = 2 * np.log(factor[0].diagonal()).sum() + np.linalg.slogdet(sites.T @ weighted)[1]
        return value + y @ p @ y, 2 * np.concatenate([np.ravel(each) for each in gradient])

    def start():
        residual = np.eye(size).ravel() if is_traits else np.ones(1)
        return np.append(0.5 * rng.normal(size=sum(counts[:2])), residual)

    ends = [
        optimize.minimize(deviance, start(), jac=True, method="BFGS").fun for _ in range(n_starts)
    ]
    return -(min(ends) + constant) / 2
