"""Are the reported errors honest? Over 20 seeds, among the results that are marked converged."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import mixprobit as mp

from ..report import Check, Finding, Table
from ..sources import Context, flags_only

SEEDS, TOL = 20, 1e-3
SAMPLED = ("cdf", "spherical_radial", "rqmc", "monte_carlo")


def outcomes(found: mp.Estimate, truth: Any, uncertainty: Any) -> pd.DataFrame:
    miss = np.abs(found.log_value - truth)
    covered = miss <= 3 * np.hypot(found.std_error, uncertainty + 1e-13)
    return pd.DataFrame({"converged": found.converged, "covered": covered, "miss": miss / TOL})


def rectangles(context: Context, sampler: str) -> pd.DataFrame:
    parts = []
    for case in context.reference("rectangles.jsonl.gz"):
        lower, budget = np.tile(case["lower"], (SEEDS, 1)), None if context.full or sampler == "auto" else 20_000
        found = mp.mvn_probability(lower, case["upper"], case["cov"], tol=TOL, sampler=sampler, max_points=budget)
        parts.append(outcomes(found, case["log_value"], case["uncertainty"]))
    return pd.concat(parts)


def clusters(cases: pd.DataFrame, prepared: list[mp.Cluster], method: str, adaptive: bool, full: bool) -> pd.DataFrame:
    trials = np.array([np.sum(np.broadcast_to(args.get("trials", 1), len(args["eta"]))) for args in cases.args])
    wanted = (cases.kind == "binomial") & (trials <= (2500 if full else 100) if method == "cdf" else True)
    chosen = np.tile(np.flatnonzero(wanted), 1 if method == "ghq" else SEEDS)
    budget = None if method == "auto" else 10**6 if full else 50_000 if method == "ghq" else 8192
    found = mp.integrate([prepared[i] for i in chosen], method=method, adaptive=adaptive, tol=TOL, max_points=budget)
    return outcomes(found, cases.log_value.to_numpy()[chosen], cases.uncertainty.to_numpy()[chosen])


def run(context: Context) -> Iterator[Finding]:
    cases, prepared = context.clusters()
    variants = [("auto", True)] + [(method, adaptive) for method in ("ghq", *SAMPLED) for adaptive in (True, False)]
    with flags_only():
        results = {f"Rectangles, {name}": rectangles(context, name) for name in ("auto", "tilted")}
        for method, adaptive in tqdm(variants, desc="errors", leave=False, mininterval=2):
            name = f"Clusters, {method}{', plain' * (not adaptive)}"
            results[name] = clusters(cases, prepared, method, adaptive, context.full)
    rows = {}
    for name, result in results.items():
        good = result[result.converged]
        rows[name] = {
            "results": len(result),
            "converged": len(good),
            "within 3 errors": good.covered.mean(),
            "worst / tol": good.miss.max(),
        }
        yield Check(f"{name}: share within three errors", 0.95, good.covered.mean(), side="at least")
        yield Check(f"{name}: worst miss over tol", 10, good.miss.max(), side="at most")
        if name.endswith("auto"):
            yield Check(f"{name}: converged", len(result), len(good))
    yield Table(
        f"At tol={TOL:g}; all but auto have a limited budget",
        pd.DataFrame.from_dict(rows, "index").rename_axis("method"),
    )
