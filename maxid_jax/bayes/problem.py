"""A fit with its likelihood, sandwich and priors: what the sampler and the test of max-stability start from."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from maxid_jax.bayes.adjustment import Sandwich
from maxid_jax.bayes.priors import Priors, complete_priors, parameter_of
from maxid_jax.errors import InputError, MaxidWarning, list_some, unknown_name
from maxid_jax.inference import fitting
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.result import Fit, fit_of
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, joined
from maxid_jax.progress import Progress
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

# Terms that are less accurate than this could move a posterior.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Problem:
    """`priors` has one entry for each of `fit.free`, in that order."""

    fit: Fit
    likelihood: Likelihood
    sandwich: Sandwich
    priors: dict[str, dist.Distribution]

    @classmethod
    def of(cls, fit: Fit, priors: Priors | None, beside_point_mass: bool = False) -> "Problem":
        priors = complete_priors(fit, priors, beside_point_mass)
        likelihood = likelihood_of(fit)
        return cls(fit, likelihood, Sandwich.of(fit, likelihood), priors)

    def prior_of(self, name: str) -> tuple[str, dist.Distribution]:
        return next((key, prior) for key, prior in self.priors.items() if parameter_of(key) == name)

    def fit_notes(self) -> list[Note]:
        doubt = "The fit did not converge, so the calibration is doubtful and the priors matter. It says:"
        return [] if self.fit.converged else [joined("not_converged", doubt, *self.fit.notes)]

    def accuracy_notes(self, values: np.ndarray) -> list[Note]:
        """A doubt if the likelihood is inaccurate at the most extreme of these draws, which are rows."""
        extremes = values[np.union1d(values.argmin(axis=0), values.argmax(axis=0))]
        error = np.max([self.likelihood.error(self.sandwich.chart.theta(row)) for row in extremes])
        text = f"At the most extreme draws the likelihood's terms are accurate only to {error:.0e}. Narrow the priors."
        return [] if error <= max(_TOLERANCE, self.likelihood.tolerance) else [Note("inaccurate", text)]


def likelihood_of(fit: Fit) -> Likelihood:
    if not fit.free:
        raise InputError(f"Every parameter of {fit.label} is fixed, so it has no posterior.")
    return likelihood_named(fit.likelihood)(fit.model, fit.data)


def fit_for(
    model: Source,
    u: ArrayLike | None,
    sites: Sites | None,
    options: Mapping[str, Any],
    own: Iterable[str],
    progress: Progress,
) -> Fit:
    """The fit that was given, or a new one. `own` names the caller's options, for a message."""
    known = [
        name for name in inspect.signature(fitting.fit).parameters if name not in ("model", "u", "sites", "progress")
    ]
    for name in options:
        if name not in known or name == "devices":
            raise unknown_name("option", name, [*own, *(other for other in known if other != "devices")])
    if not isinstance(model, str | Model):
        if u is not None or sites is not None or options:
            raise InputError(f"A fit holds its data and options, so do not give {list_some(options) or 'u or sites'}.")
        return fit_of(model)
    if u is None or sites is None:
        raise InputError("Give a model with its data and sites, or a result of `fit`.")
    with warnings.catch_warnings():
        # `fit_notes` repeats it.
        warnings.filterwarnings("ignore", "The fit of .* did not converge", MaxidWarning)
        return fitting.fit(model, u, sites, progress=progress is None or progress is True, **options)
