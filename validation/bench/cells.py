"""`auto` on the paper's 50 cells, beside the paper's own code and beside our other methods."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mixprobit as mp

from ..machine import best_time
from ..protocol import PRECISION, rms
from ..report import Finding, Table
from ..sources import Context
from .common import geometric_mean, slowdown

_COPIES = 20  # of a cell's five clusters, to make the paper's hundred


def tuned(clusters: list[mp.Cluster], truth: np.ndarray, precision: float, method: str) -> tuple[float, float, float]:
    """As for the paper's code: the loosest setting whose scaled RMSE meets the precision. Then its time and its RMSE.

    The time at tol = precision * |log-likelihood|, with no tuning, comes last.
    """
    budget = None if method == "auto" else 20_000

    def call(factor: float) -> partial[mp.Estimate]:
        tol = factor * precision * np.abs(truth)
        return partial(mp.integrate, clusters, method=method, tol=tol, max_points=budget, workers=1)

    for factor in (16, 8, 4, 2.8, 2, 1.4, 1, 0.7):
        if (error := rms(call(factor)().log_value / truth - 1)) <= precision:
            repeats = 9 if method == "auto" else 3
            untuned = best_time(call(1), repeats, 0.5) if method == "auto" else np.nan
            return best_time(call(factor), repeats, 0.5) / len(clusters), error / precision, untuned / len(clusters)
    return np.nan, np.nan, np.nan


def run(context: Context) -> Iterator[Finding]:
    cases, prepared = context.clusters()
    paper, rows = pd.read_csv(context.data / "reference" / "paper_code_ms.csv", index_col=0).best_ms, {}
    for number, (cell, best_ms) in enumerate(paper.items()):
        if number % 5 == 0:  # a shared machine's speed drifts
            scale = slowdown(context)
        chosen = np.tile(np.flatnonzero(cases.group == cell), _COPIES)
        arguments = [prepared[i] for i in chosen], cases.log_value.to_numpy()[chosen], PRECISION[cell.split()[0]]
        seconds, error, untuned = tuned(*arguments, "auto")
        few = arguments[0][:25], arguments[1][:25], arguments[2]
        others = {name: tuned(*few, name)[0] for name in ("cdf", "ghq", "rqmc", "spherical_radial")}
        best = pd.Series(others).idxmin()
        rows[cell] = {
            "microseconds": 1e6 * seconds,
            "RMSE / precision": error,
            "speedup": 1e-3 * best_ms * scale / seconds,
            "speedup untuned": 1e-3 * best_ms * scale / untuned,
            "our best": best,
            "auto / best": seconds / tuned(*arguments, best)[0],
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("cell")
    yield Table("One thread; the paper's times are scaled by the yardstick", table)
    for column in ("speedup", "speedup untuned"):
        mean, least = geometric_mean(table[column]), table[column].min()
        yield f"The {column} over the paper's code is {mean:.1f} (geometric mean), and at least {least:.1f}."
    yield f"`auto` takes at most {table['auto / best'].max():.2f} times as long as our best method."
