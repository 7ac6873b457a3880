"""The paper's tables of the multinomial integrand, a cluster's conditional probability at its true effect.

Each choice's factor is the mean of prod_j Phi(w_j + t) over a standard normal t, which is a binomial cluster.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mixprobit as mp

from ..machine import best_time
from ..protocol import draw
from ..report import Check, Finding, Table
from ..sources import Context, flags_only

_CLUSTERS = 100


def factors(n: int, k: int, rng: np.random.Generator) -> list[mp.Cluster]:
    cluster = draw("multinomial", n, k, rng)
    leads = [np.delete(row[y] - row, y) for row, y in zip(cluster["eta"] + cluster["u"], cluster["y"], strict=True)]
    return [mp.binomial_cluster(np.ones(k - 1), lead, np.ones(k - 1), 1.0) for lead in leads]


def run(context: Context) -> Iterator[Finding]:
    table, rng = context.published("integrand"), np.random.default_rng(0)
    for (k, n), rows in table.groupby(["K", "n"]):
        clusters = [factor for _ in range(_CLUSTERS) for factor in factors(n, k, rng)]
        truth = mp.integrate(clusters, method="ghq", tol=1e-12).log_value
        for index, row in rows.iterrows():
            rule = partial(mp.integrate, clusters, nodes=row.nodes, adaptive=row.method == "AGHQ", workers=1)
            with flags_only():
                misses = (rule().log_value - truth).reshape(_CLUSTERS, n).sum(axis=1)
                table.loc[index, "our microseconds"] = 1e6 * best_time(rule, 2) / _CLUSTERS
            table.loc[index, "our error"] = 1e3 * np.abs(np.expm1(misses)).mean()
    errors = table.pivot(index=["nodes", "K", "n"], columns="method", values="our error")
    ratio = (table["our error"] / table.error).groupby([table.method, table.nodes]).median()
    yield (
        "The published digits do not reproduce, and the cause is not known. At 4 nodes our errors are typically "
        f"{ratio['AGHQ', 4]:.2g} times the paper's for the adaptive rule, and {ratio['GHQ', 4]:.2g} times for the "
        "plain rule. The conclusions do hold, and are checked below. Our times include finding the mode and the two "
        "further rules that estimate the error, and get no verdict."
    )
    for ours, theirs, title in (("our error", "error", "Mean absolute relative error times 1000"),
                                ("our microseconds", "microseconds", "Microseconds a cluster")):  # fmt: skip
        wide = table.pivot(index=["K", "n", "method"], columns="nodes", values=[ours, theirs])
        wide.columns = [f"{'ours' if name == ours else 'paper'}, {nodes} nodes" for name, nodes in wide.columns]
        yield Table(title, wide)
    for nodes in (4, 8):
        worst = (errors.AGHQ / errors.GHQ)[nodes].max()
        yield Check(f"Adaptive over plain error at {nodes} nodes, worst cell", 1, worst, side="at most")
    yield Check("Relative error with 8 adaptive nodes, worst cell", 1e-4, errors.AGHQ[8].max() / 1e3, side="at most")
