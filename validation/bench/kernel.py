"""The cost of a point, of the gradient, and of many bivariate probabilities."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mixprobit as mp

from ..machine import best_time
from ..report import Finding, Skip, Table
from ..sources import Context
from .common import geometric_mean, slowdown

_D = 32


def per_point() -> Iterator[Finding]:
    cov, upper = 0.5 + 0.5 * np.eye(_D), np.linspace(0, 1, _D)
    try:
        from scipy.stats._qmvnt import _qmvn
    except ImportError:
        yield Skip("SciPy's kernel", "this version of SciPy has moved it")
        return
    theirs = partial(_qmvn, 100_000, cov, np.full(_D, -np.inf), upper, np.random.default_rng(0))
    rows = {"SciPy": best_time(theirs) / theirs()[2]}
    for name, tol, points in (("mixprobit, tight tolerance", 1e-12, 2_000_000), ("mixprobit, tol=1e-4", 1e-4, 100_000)):
        ours = partial(mp.mvn_probability, -np.inf, upper, cov, tol=tol, max_points=points, sampler="plain")
        rows[name] = best_time(ours) / ours().n_evaluations
    table = pd.DataFrame({"ns a point and dimension": 1e9 * pd.Series(rows) / _D}).rename_axis("kernel")
    yield Table(f"Genz's estimator at d = {_D}, one thread", table.assign(speedup=rows["SciPy"] / pd.Series(rows)))


def run(context: Context) -> Iterator[Finding]:
    yield from per_point()
    ratios = []
    for case in context.reference("rectangles.jsonl.gz"):
        if len(case["lower"]) >= 5 and not case["name"].startswith("singular"):
            call = partial(mp.mvn_probability, *(np.array(case[key]) for key in ("lower", "upper", "cov")), tol=2e-4)
            ratios.append(best_time(partial(call, gradient=True), 7, 1) / best_time(call, 7, 1))
    yield f"With the gradient it costs {geometric_mean(ratios):.2f} times as much (at worst {max(ratios):.2f})."
    rng = np.random.default_rng(0)
    upper, cov = rng.normal(size=(10**6, 2)), np.ones((10**6, 2, 2))
    cov[:, 0, 1] = cov[:, 1, 0] = rng.uniform(-0.95, 0.95, 10**6)
    for workers in (1, 2):
        seconds = best_time(partial(mp.mvn_probability, -np.inf, upper, cov, workers=workers)) / slowdown(context)
        yield f"A million different bivariate probabilities, {workers} thread(s): {seconds:.3f} s at the yardstick."
