"""The map between the reported parameters and the working ones.

In working coordinates the columns are orthonormal, so the optimiser and every threshold on them
are blind to the units and the origins of the covariates.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .._errors import InputError
from .._model.specification import Specification, independent_columns
from .linear import LinearRows

#: With no observed row to set the scale, a standard deviation this far past the noise's is as good as infinite.
LARGEST_DEVIATION = 30.0
_SMALLEST_STEP = 1e-9


class Parameters:
    """Both vectors hold the fixed effects, the family's own parameters, and the free entries of the loading L.

    L is lower triangular, with a block for each random term, and the effects are L times standard normals.
    """

    def __init__(self, spec: Specification, rows: LinearRows) -> None:
        own = spec.family.parameters
        self.fixed = slice(0, len(spec.names))
        self.own = slice(len(spec.names), len(spec.names) + len(own.names))
        self.linear = self.own.stop
        self.scaled = spec.family.is_scaled
        self.names = [*spec.names, *own.names]
        self.positive = np.append(np.zeros(len(spec.names), bool), own.start > 0)
        self.transform, start = self._whiten_linear(spec, rows)
        self.whitening, self.free = self._whiten_effects(spec, rows)
        row, column = self.free
        on_effects = self.whitening[np.ix_(row, row)] * (column[:, None] == column)
        self._matrix = block_diag(self.transform, on_effects)
        self.diagonal = self.linear + np.flatnonzero(row == column)
        self.start = np.append(start, 0.8 * (row == column) / np.sqrt(max(len(self.whitening), 1)))
        self.positive = np.pad(self.positive, (0, len(row)))
        self.upper = np.full(len(self.start), np.inf)
        self.upper[self.linear :] = np.inf if rows.observed.any() or self.scaled else LARGEST_DEVIATION
        self.lower = np.where(self.positive, _SMALLEST_STEP, -self.upper)
        if len(set(self.names)) < len(self.names):
            self.names = [
                f"{n} (own)" if i >= self.fixed.stop and n in spec.names else n for i, n in enumerate(self.names)
            ]

    def _whiten_linear(self, spec: Specification, rows: LinearRows) -> tuple[Array, Array]:
        """Steps that must stay positive are only scaled, once the other columns are taken out of them."""
        own = spec.family.parameters
        combine = block_diag(np.eye(len(spec.names)), np.eye(len(own.names)) if own.combine is None else own.combine)
        order = np.argsort(self.positive, kind="stable")
        design, offset = rows.finite_limits()
        design = np.einsum("np,pq->nq", design, combine[:, order]) if own.names else design
        kept, r = independent_columns(design)
        free = np.count_nonzero(~self.positive)
        if lost := [j for j in range(len(order)) if j not in kept]:
            raise InputError(
                f"the parameter {self.names[order[lost[0]]]!r} is not identified: the response's limits are "
                "constant, or the fixed terms reproduce them exactly"
            )
        r /= np.sqrt(len(design))
        steps = own.start[own.start > 0]
        scale = np.hypot.reduce(r[free:, free:], axis=0, initial=0.0)
        # The response has units, so start with residuals of about the noise's size.
        if own.combine is None and len(steps):
            steps = 1.3 * steps / np.hypot.reduce(r[free:, free:] @ steps)
        r[free:, free:] = np.diag(scale)
        inverse = np.linalg.inv(r)  # SciPy's triangular solver would wake its BLAS threads, which then spin
        # The start makes the limits as small as the fixed effects and the family's first parameter can.
        offset = np.einsum("np,n->p", design[:, :free], offset) @ inverse[:free, :free] / len(design)
        centred = np.where(order[:free] <= self.fixed.stop, -offset, r[:free, free:] @ steps)
        back = np.argsort(order)
        return combine @ inverse[np.ix_(back, back)], np.append(centred, steps * scale)[back]

    def _whiten_effects(self, spec: Specification, rows: LinearRows) -> tuple[Array, tuple[Array, Array]]:
        blocks, row, column = [np.zeros((0, 0))], [], []
        for term, slots in zip(spec.terms, spec.slots, strict=True):
            z, q = rows.z[:, slots], len(term.columns)
            kept, r = independent_columns(z[:, ::-1])
            if term.source.diagonal and z.any(axis=0).all():
                r = np.diag(np.hypot.reduce(z, axis=0, initial=0.0)[::-1])
            elif len(kept) < q:
                lost = term.columns[::-1][next(j for j in range(q) if j not in kept)]
                raise InputError(
                    f"the variance of {term.name!r} is not identified: its effect {lost!r} is zero or collinear "
                    f"with the others in {list(term.columns)}"
                )
            blocks.append(np.linalg.inv(r)[::-1, ::-1] * np.sqrt(len(z) / term.mean_variance))
            for i, j in zip(*(np.diag_indices(q) if term.source.diagonal else np.tril_indices(q)), strict=True):
                row.append(slots.start + i)
                column.append(slots.start + j)
                if term.source.diagonal or q == 1:
                    self.names.append(deviation_name(term.name, term.columns[i]))
                else:
                    self.names.append(f"chol({term.name}: {term.columns[i]}, {term.columns[j]})")
        return block_diag(*blocks), (np.array(row, np.intp), np.array(column, np.intp))

    def unit_scale(self, working: Array) -> tuple[Array, Array, Array]:
        """The fixed effects, the family's own parameters and L, in units of the noise."""
        values = self._matrix @ working
        loading = np.zeros(self.whitening.shape, values.dtype)
        loading[self.free] = values[self.linear :]
        return values[self.fixed], values[self.own], loading

    def _rescale(self, values: Array) -> Array:
        """Between units of the noise and of the response. The map is its own inverse."""
        if not self.scaled:
            return values
        rescaled = values / values[self.own]
        rescaled[self.own] = 1 / values[self.own]
        return rescaled

    def reported(self, working: Array) -> Array:
        return self._rescale(self._matrix @ working)

    def working(self, reported: Array) -> Array:
        return np.linalg.solve(self._matrix, self._rescale(reported)) if len(reported) else reported

    def with_positive_diagonal(self, working: Array) -> Array:
        """The signs that make L's diagonal positive. A column's sign does not affect the model."""
        sign = np.where(working[self.diagonal] < 0, -1.0, 1.0)
        return np.append(np.ones(self.linear), sign[self.free[1]])


def deviation_name(term: str, column: str) -> str:
    return f"sd({term})" if column == "Intercept" else f"sd({term}: {column})"


def derivative(function: Callable[[Array], Array], at: Array) -> Array:
    """The Jacobian of an analytic function, exact to rounding, by the complex step."""
    columns = [function(at + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(at))]
    return np.stack(columns, axis=-1) if columns else np.zeros((len(function(at)), 0))
