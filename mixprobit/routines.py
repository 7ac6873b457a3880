"""The wrapped routines: Genz's MVNDST and RANRTH, Sobol points and Gauss-Hermite rules."""

from ._hermite import gauss_hermite
from ._mvn import MvndstGradient, mvndst, mvndst_grad, mvnun, mvnun_weighted
from ._ranrth import RanrthResult, ranrth
from ._sobol import sobol

__all__ = [
    "MvndstGradient",
    "RanrthResult",
    "gauss_hermite",
    "mvndst",
    "mvndst_grad",
    "mvnun",
    "mvnun_weighted",
    "ranrth",
    "sobol",
]
