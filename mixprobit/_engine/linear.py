"""A model's rows, with limits that are linear in the fixed effects and the family's own parameters."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._model.specification import Specification


@dataclass(frozen=True, eq=False)
class LinearRows:
    """``lower + by_lower @ p < z @ u + noise <= upper + by_upper @ p``; `by_lower` is None if no row has one."""

    source: Array
    lower: Array
    upper: Array
    by_lower: Array | None
    by_upper: Array
    z: Array
    count: Array
    observed: Array
    condition: Array
    block: int
    slope: Array  # for each observed row; the likelihood gains log(slope @ own)
    constant: Array  # for each observation

    def finite_limits(self) -> tuple[Array, Array]:
        """The coefficients and the constant of each limit that counts."""
        if self.by_lower is None:
            return self.by_upper, self.upper
        above, below = np.isfinite(self.upper), np.isfinite(self.lower) & ~self.observed
        return np.vstack([self.by_upper[above], self.by_lower[below]]), np.append(self.upper[above], self.lower[below])


def linear_rows(spec: Specification) -> LinearRows:
    design, family = spec.design, spec.family
    rows = family.rows(design.x)
    n = len(rows.source)
    x, offset = -rows.pick(design.x), rows.pick(design.offset)
    by_offset = offset[:, None] if family.is_scaled else 0.0  # an offset is then in the response's units
    offset = 0.0 * offset if family.is_scaled else offset

    def coefficients(basis: Array | None) -> Array:
        return x if basis is None else np.hstack([x, basis - by_offset])

    one_sided = np.isinf(rows.lower).all() and np.isfinite(rows.upper).all()
    return LinearRows(
        rows.source,
        rows.lower - offset,
        rows.upper - offset,
        None if one_sided else coefficients(rows.lower_basis),
        coefficients(rows.upper_basis),
        rows.pick(design.z),
        np.ones(n) if rows.count is None else rows.count,
        np.zeros(n, bool) if rows.observed is None else rows.observed,
        np.zeros(n, bool) if rows.condition is None else rows.condition,
        rows.block,
        np.zeros((0, len(family.parameters.names))) if rows.slope_basis is None else rows.slope_basis,
        np.broadcast_to(rows.constant, len(design.x)),
    )
