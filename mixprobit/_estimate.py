"""The answer to one integral, or to an array of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _native
from ._checks import Array
from ._errors import ToleranceWarning, warn


@dataclass(frozen=True, eq=False)
class Estimate:
    """An integral on the log scale, with its error. For many integrals, each field is an array.

    Attributes
    ----------
    log_value, value : float
        `value` underflows where `log_value` does not.
    std_error : float
        The standard error of `log_value`, or a deterministic rule's estimate of its own error.
        It is NaN for the Laplace approximation and for expectation propagation.
    n_evaluations : int
        Points at which the integrand was evaluated.
    converged : bool
        Whether `std_error` met the tolerance; with no error, whether the iteration settled.
    method : str
        The method that was used.
    gradient : dict or None
        Derivatives of `log_value` by argument name. That for a covariance is the symmetric G with
        ``d log_value = sum(G * d_cov)``. For many integrals, ``gradient[name][i]`` belongs to the i-th.
    """

    log_value: Any
    std_error: Any
    n_evaluations: Any
    converged: Any
    method: Any
    gradient: dict[str, Any] | None = None

    @property
    def value(self) -> Any:
        with np.errstate(under="ignore", over="ignore"):
            value = np.exp(self.log_value)
        return value if np.ndim(value) else float(value)


def from_records(
    records: Array, shape: tuple[int, ...], names: Array, gradient: dict[str, Any] | None, *, has_error: bool = True
) -> Estimate:
    """Read the core's records, and warn of those that missed their tolerance."""
    converged = records[:, _native.STATUS] == _native.CONVERGED
    error = np.hypot(records[:, _native.ERROR], records[:, _native.RULE_ERROR])
    if not has_error:
        error[:] = np.nan
    if np.count_nonzero(converged) < len(converged):
        subject = f"{np.count_nonzero(~converged)} of {len(records)} integrals" if shape else "the integral"
        cause = f"missed tol, with std_error {'up to ' * bool(shape)}{error[~converged].max():.2g}"
        advice = "Raise max_points, nodes or tol, or try another method."
        warn(f"{subject} {cause}. {advice}" if has_error else f"{subject} did not settle", ToleranceWarning)
    fields = (
        records[:, _native.LOG_VALUE].copy(),
        error,
        records[:, _native.POINTS].astype(np.int64),
        converged,
        names.take(records[:, _native.METHOD].astype(np.intp)),
    )
    log_value, error, points, converged, method = (field.reshape(shape) if shape else field.item() for field in fields)
    return Estimate(log_value, error, points, converged, method, gradient)
