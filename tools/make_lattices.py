"""Search for the Korobov generators in fortran/tables/lattices.inc.

Run from the project's root: ``python tools/make_lattices.py`` (a few minutes).

A rule of prime size n has the points k (1, a, a^2, ...) / n mod 1. For each size and
class of dimension the search keeps the a with the least weighted P2 criterion (Sloan and
Joe, 1994). The weights decay because reordering puts the influential variables first.
Small sizes try every a, and large ones a seeded sample.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

TARGET = Path(__file__).resolve().parents[1] / "fortran" / "tables" / "lattices.inc"
DIMENSIONS = (2, 3, 4, 6, 9, 14, 24, 48)
LARGEST = 2_200_000


def is_prime(n: int) -> bool:
    """Trial division."""
    return all(n % k for k in range(2, int(n**0.5) + 1))


def sizes() -> list[int]:
    """Primes that grow by about half, each one short of whole blocks of eight points."""
    found = [7, 13, 23, 31, 47]
    while found[-1] < LARGEST:
        n = int(found[-1] * 1.45) // 8 * 8 + 7
        while not is_prime(n):
            n += 8
        found.append(n)
    return found


def criteria(n: int, generator: int, kernel: NDArray[np.float64]) -> list[float]:
    """P2 of the rule's leading coordinates, for each class of dimension."""
    index = np.arange(1, (n + 1) // 2)  # the other half mirrors these points
    product, origin, found = np.ones(len(index)), 1.0, []
    for j in range(1, DIMENSIONS[-1] + 1):
        weight = 0.25 / j
        product *= 1 + weight * kernel[index]
        origin *= 1 + weight * kernel[0]
        index = index * generator % n
        if j in DIMENSIONS:
            found.append((2 * product.sum() + origin) / n - 1)
    return found


def search(n: int, rng: np.random.Generator) -> list[int]:
    """The best generator for each class of dimension."""
    x = np.arange(n) / n
    kernel = 2 * np.pi**2 * (x * x - x + 1 / 6)
    candidates = rng.permutation(np.arange(2, n // 2 + 1))[: max(24, 20_000_000 // n)]
    scores = np.array([criteria(n, int(a), kernel) for a in candidates])
    return [int(a) for a in candidates[scores.argmin(axis=0)]]


def main() -> None:
    """Write the table."""
    rng = np.random.default_rng(0)
    rows = [[n, *search(n, rng)] for n in sizes()]
    body = ", &\n".join("  " + ", ".join(map(str, row)) for row in rows)
    TARGET.write_text(
        "! Written by tools/make_lattices.py; do not edit.\n"
        f"integer, parameter :: class_dimensions({len(DIMENSIONS)}) = {list(DIMENSIONS)}\n"
        "! One rule a line: its size, then its generator for each class of dimension.\n"
        f"integer, parameter :: korobov(0:{len(DIMENSIONS)}, {len(rows)}) = reshape([ &\n"
        f"{body}], [{len(DIMENSIONS) + 1}, {len(rows)}])\n"
    )


if __name__ == "__main__":
    main()
