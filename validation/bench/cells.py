"""`auto` on the paper's 50 cells, beside the paper's own code and beside our other methods."""

from collections.abc import Callable, Iterator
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
_METHODS = ("cdf", "ghq", "rqmc", "spherical_radial")
Call = Callable[[], mp.Estimate]


def _call(clusters: list[mp.Cluster], tol: np.ndarray, method: str) -> Call:
    budget = None if method == "auto" else 20_000
    return partial(mp.integrate, clusters, method=method, tol=tol, max_points=budget, workers=1)


def _tuned(clusters: list[mp.Cluster], truth: np.ndarray, precision: float, method: str) -> Call | None:
    """As for the paper's code: the loosest setting whose scaled RMSE meets the precision."""
    for factor in (16, 8, 4, 2.8, 2, 1.4, 1, 0.7):
        call = _call(clusters, factor * precision * np.abs(truth), method)
        if rms(call().log_value / truth - 1) <= precision:
            return call
    return None


def _cell(clusters: list[mp.Cluster], truth: np.ndarray, precision: float, paper_seconds: float) -> dict[str, object]:
    trials = {name: _tuned(clusters[:25], truth[:25], precision, name) for name in _METHODS}
    best = pd.Series({name: best_time(call, 3, 0.5) for name, call in trials.items() if call}).idxmin()
    auto, rival = (_tuned(clusters, truth, precision, name) for name in ("auto", best))
    calls = auto, rival, _call(clusters, precision * np.abs(truth), "auto")
    # Timed in turn, so that a drift in the machine's speed falls on all alike.
    rounds = [[best_time(call, 1) if call else np.nan for call in calls] for _ in range(9)]
    seconds, rival_seconds, untuned = np.min(rounds, axis=0) / len(clusters)
    return {
        "microseconds": 1e6 * seconds,
        "RMSE / precision": rms(auto().log_value / truth - 1) / precision if auto else np.nan,
        "speedup": paper_seconds / seconds,
        "speedup untuned": paper_seconds / untuned,
        "our best": best,
        "auto / best": seconds / rival_seconds,
    }


def run(context: Context) -> Iterator[Finding]:
    cases, prepared = context.clusters()
    paper, rows = pd.read_csv(context.data / "reference" / "paper_code_ms.csv", index_col=0).best_ms, {}
    for number, (cell, best_ms) in enumerate(paper.items()):
        if number % 5 == 0:  # a shared machine's speed drifts
            scale = slowdown(context)
        chosen = np.tile(np.flatnonzero(cases.group == cell), _COPIES)
        clusters, truth = [prepared[i] for i in chosen], cases.log_value.to_numpy()[chosen]
        rows[cell] = _cell(clusters, truth, PRECISION[cell.split()[0]], 1e-3 * best_ms * scale)
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("cell")
    yield Table("One thread; the paper's times are scaled by the yardstick", table)
    for column in ("speedup", "speedup untuned"):
        mean, least = geometric_mean(table[column]), table[column].min()
        yield f"The {column} over the paper's code is {mean:.1f} (geometric mean), and at least {least:.1f}."
    yield f"`auto` takes at most {table['auto / best'].max():.2f} times as long as our best method."
