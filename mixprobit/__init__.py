"""Exact maximum-likelihood fits of mixed probit models, with their integration error."""

from . import datasets, routines
from ._cluster import Cluster
from ._constructors import binomial_cluster, multinomial_cluster, ordinal_cluster, survival_cluster
from ._errors import InputError, LimitError, MixprobitWarning, ToleranceWarning
from ._estimate import Estimate
from ._fit import Model, fit
from ._integrate import integrate
from ._latent import latent_cluster
from ._model.labelled import LabelledMatrix
from ._model.pedigree import relationship_matrix
from ._native import show_config
from ._probability import mvn_probability
from ._result import Result

__version__ = "0.1.0"

__all__ = [
    "Cluster",
    "Estimate",
    "InputError",
    "LabelledMatrix",
    "LimitError",
    "MixprobitWarning",
    "Model",
    "Result",
    "ToleranceWarning",
    "binomial_cluster",
    "datasets",
    "fit",
    "integrate",
    "latent_cluster",
    "multinomial_cluster",
    "mvn_probability",
    "ordinal_cluster",
    "relationship_matrix",
    "routines",
    "show_config",
    "survival_cluster",
]
