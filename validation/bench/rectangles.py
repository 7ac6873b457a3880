"""The reference rectangles from d = 5 up. Each peer runs at its defaults, and we match the error that it achieves."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import mixprobit as mp

from ..protocol import rms
from ..report import Finding, Skip, Table
from ..sources import Context, Skipped
from .common import SEEDS, geometric_mean, matched, run_r


def by_scipy(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    found = []
    for case in cases:
        values: list[float] = []
        times: list[float] = []
        while len(values) < SEEDS and (sum(times) < 3 or len(values) < 3):
            normal, start = (
                multivariate_normal(cov=case["cov"], allow_singular=True, seed=len(values)),
                time.perf_counter(),
            )
            values.append(normal.cdf(case["upper"], lower_limit=case["lower"]))
            times.append(time.perf_counter() - start)
        found.append({"values": values, "seconds": np.median(times)})
    return found


def by_mvtnorm(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{number}.txt" for number in range(len(cases))]
        for file, case in zip(files, cases, strict=True):
            np.savetxt(file, np.vstack([case["lower"], case["upper"], case["cov"]]))
        return run_r("mvtnorm.R", *files)


def run(context: Context) -> Iterator[Finding]:
    cases = [case for case in context.reference("rectangles.jsonl.gz") if len(case["lower"]) >= 5]
    for peer, function in (("SciPy", by_scipy), ("mvtnorm", by_mvtnorm)):
        try:
            answers = function(cases)
        except Skipped as reason:
            yield Skip(peer, str(reason))
            continue
        rows = {}
        for case, answer in zip(cases, answers, strict=True):
            with np.errstate(divide="ignore", invalid="ignore"):
                error = max(rms(np.log(answer["values"]) - case["log_value"]), case["uncertainty"])
            if error <= 1e-3:
                box = [np.array(case[key]) for key in ("lower", "upper", "cov")]

                def ours(tol: float, seed: int, box: list[np.ndarray] = box) -> float:
                    return float(mp.mvn_probability(*box, tol=tol, rng=seed, workers=1).log_value)

                seconds, achieved = matched(ours, case["log_value"], error)
                rows[case["name"]] = (
                    1e3 * answer["seconds"],
                    error,
                    1e3 * seconds,
                    achieved,
                    answer["seconds"] / seconds,
                )
        table = pd.DataFrame.from_dict(rows, "index", columns=["its ms", "its error", "our ms", "our error", "speedup"])
        yield Table(
            f"{peer}: the {len(rows)} of {len(cases)} cases that it gets within 1e-3", table.rename_axis("case")
        )
        yield f"The speedup over {peer} is {geometric_mean(table.speedup):.1f} (geometric mean)."
