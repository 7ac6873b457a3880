"""Exact maximum-likelihood fits of mixed probit models, with their integration error."""

from . import routines
from ._cluster import Cluster
from ._constructors import binomial_cluster, multinomial_cluster, ordinal_cluster, survival_cluster
from ._errors import InputError, LimitError, MixprobitWarning, ToleranceWarning
from ._estimate import Estimate
from ._integrate import integrate
from ._latent import latent_cluster
from ._native import show_config
from ._probability import mvn_probability

__version__ = "0.1.0"
