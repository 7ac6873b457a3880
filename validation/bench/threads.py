"""Two threads against one on a large fit."""

from collections.abc import Iterator

from ..report import Finding
from ..sources import Context
from .scale import measure


def run(context: Context) -> Iterator[Finding]:
    runs = [measure("families", 10_000, workers) for workers in (1, 2, 1, 2)]
    one, two = (min(run["seconds"] for run in runs[first::2]) for first in (0, 1))
    same = "the same bits" if len({run["bits"] for run in runs}) == 1 else "DIFFERENT BITS"
    yield f"On 10,000 families, two threads are {one / two:.2f} times as fast as one, with {same}."
