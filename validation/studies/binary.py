"""The paper's binary simulation study."""

from collections.abc import Iterator

from ..protocol import simulation_study
from ..report import Finding
from ..sources import Context


def run(context: Context) -> Iterator[Finding]:
    return simulation_study("binary", context)
