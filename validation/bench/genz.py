"""`mvndst` beside Genz's own code, which runs in the Python with SciPy 1.13 that GENZ_PYTHON names."""

import json
import os
import subprocess
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mixprobit as mp

from ..protocol import rms
from ..report import Finding, Table
from ..sources import Context, Skipped
from .common import SEEDS, geometric_mean, matched

_THEIRS = f"""
import json, sys, time, numpy as np
from scipy.stats._mvn import mvndst
for case in json.load(sys.stdin):
    case, start = [np.array(x) for x in case], time.perf_counter()
    values = [mvndst(*case, 1000 * len(case[0]), 0, 0)[1] for _ in range({SEEDS})]
    print(json.dumps([values, (time.perf_counter() - start) / {SEEDS}]))
"""


def problem(d: int, kind: str, rng: np.random.Generator) -> list[Any]:
    root, index = rng.normal(size=(d, 2 * d if kind == "Wishart" else 2)), np.arange(d)
    cov = 0.6 ** np.abs(index - index[:, None]) if kind == "AR" else root @ root.T + 2 * np.eye(d) * (kind == "factor")
    correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    infin = rng.choice([0, 2], d) if kind == "factor" else np.zeros(d, int)
    return [-rng.uniform(0.5, 2.5, d), rng.uniform(0, 2, d), infin, correlation[np.tril_indices(d, -1)]]


def run(context: Context) -> Iterator[Finding]:
    python = os.environ.get("GENZ_PYTHON")
    if not python or not os.path.exists(python):
        raise Skipped("set GENZ_PYTHON to a Python that has SciPy 1.13")
    rng = np.random.default_rng(0)
    cases = {(d, kind): problem(d, kind, rng) for d in (5, 10, 20, 35, 50) for kind in ("Wishart", "factor", "AR")}
    sent = json.dumps([[x.tolist() for x in case] for case in cases.values()])
    answers = subprocess.run([python, "-c", _THEIRS], input=sent, capture_output=True, text=True, check=True).stdout
    rows = []
    for (key, case), line in zip(cases.items(), answers.splitlines(), strict=True):
        values, their_seconds = json.loads(line)

        def ours(tol: float, seed: int, case: list[Any] = case) -> float:
            lower, upper, infin, correl = case
            return float(np.log(mp.routines.mvndst(lower, upper, infin, correl, 10**7, 0, 3.5 * tol, rng=seed)[1]))

        truth = ours(np.std(np.log(values)) / 10, SEEDS)
        error = rms(np.log(values) - truth)
        seconds, achieved = matched(ours, truth, error)
        rows.append((*key, 1e3 * their_seconds, error, 1e3 * seconds, achieved, their_seconds / seconds))
    table = pd.DataFrame(rows, columns=["d", "correlation", "its ms", "its error", "our ms", "our error", "speedup"])
    yield Table("Genz's code gets 1000 d points; errors are relative", table)
    yield f"The speedup at equal achieved error is {geometric_mean(table.speedup):.1f} (geometric mean)."
