"""Bayesian inference with NUTS, and priors that shrink towards max-stability. Needs the extra `bayes`."""

try:
    import numpyro  # noqa: F401
except ImportError as error:
    raise ImportError("Bayesian inference needs NumPyro: pip install 'maxid-jax[bayes]'") from error

from maxid_jax.bayes.complexity import PCPrior, pc_prior
from maxid_jax.bayes.evidence import MaxStability, max_stability
from maxid_jax.bayes.numpyro_models import adjusted_loglik, numpyro_model, start_values
from maxid_jax.bayes.posterior import Posterior
from maxid_jax.bayes.priors import default_priors
from maxid_jax.bayes.sampling import sample

__all__ = [
    "MaxStability",
    "PCPrior",
    "Posterior",
    "adjusted_loglik",
    "default_priors",
    "max_stability",
    "numpyro_model",
    "pc_prior",
    "sample",
    "start_values",
]
