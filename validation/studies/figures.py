"""The paper's two figures."""

from collections.abc import Iterator

import numpy as np

import mixprobit as mp

from ..report import Figure, Finding, new_figure
from ..sources import Context, dataset


def run(context: Context) -> Iterator[Finding]:
    sobol = mp.routines.sobol(512, 33, scramble=False)
    panels = {
        "Random": np.random.default_rng(0).random((512, 2)),
        "Sobol, dimensions 1 and 2": sobol[:, :2],
        "Sobol, dimensions 20 and 33": sobol[:, [19, 32]],
    }
    figure = new_figure(10, 3.5)
    for ax, (title, points) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.scatter(*points.T, c=np.arange(512), cmap="Blues", vmin=-200, s=9)
        ax.set(title=title, aspect="equal")
    yield Figure("points", "512 random and Sobol points; darker points come later", figure)

    data = dataset("salam.csv")
    figure = new_figure(5, 5)
    ax = figure.subplots()
    ax.scatter(data.female, data.male, marker="s", s=14, color="black")
    ax.set(xlabel="Female", ylabel="Male", aspect="equal", title="Pairs that were brought together")
    yield Figure("mating_design", "The salamander design: six clusters of ten females and ten males", figure)
