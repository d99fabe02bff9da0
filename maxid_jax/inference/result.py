"""The result of a fit."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.sandwich import inverse, variability
from maxid_jax.inference.search.coordinates import Coordinates, Scale
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, Saved
from maxid_jax.spatial.sites import Sites

_PLAIN = ("label", "loglik", "converged", "lags", "likelihood", "repeats", "max_stable_loglik", "evaluations")
_NAMES = ("free", "at_boundary", "unidentified")
_ARRAYS = ("J", "K", "scores")
# The most marginal coefficients of which a whole covariance matrix is made.
MAX_COEFFICIENTS = 3000


@dataclass(frozen=True, eq=False)
class MarginShare:
    """What estimated margins add to a fit."""

    margins: Margins | None  # None for ranks
    maxima: Floats | None
    one_step: bool = False
    loglik: float = 0.0  # the part of the fit's that comes from the marginal densities
    trace: float = 0.0  # what the fit's has beyond tr(J⁻¹K)
    covariance: Floats | None = None  # of a one-step fit's free parameters, followed by the margins' coefficients
    as_ranks: bool = False  # whether the errors allow for the margins as for ranks


class MaxStableCase(NamedTuple):
    """The maximum of the likelihood with the parameter `name` at its max-stable value."""

    name: str
    theta: Floats
    loglik: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Saved, Printed):
    """A fitted model, with the data that it was fitted to. Its covariance is the sandwich, equation (28) of the paper.

    Attributes:
        free: The parameters that were estimated, in the order of `J`, `K` and `scores`.
        converged: True only at a strict local maximum, checked with the gradient and the Hessian.
        notes: What the user should know, with what to try.
        at_boundary: The parameters that rest on a limit.
        unidentified: The parameters in which the likelihood is flat.
        J, K: The sensitivity and variability matrices, for one replicate.
        scores: Each replicate's gradient.
        lags: The lags of serial dependence in K.
        repeats: C, how often the likelihood counts a value on average.
        max_stable_loglik: For a model with β free, the maximum at β = 0.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites)
        >>> list(result.summary().columns)
        ['estimate', 'stderr', 'lower', 'upper', 'status']
    """

    _format = "maxid_jax.fit"

    model: Model
    free: tuple[str, ...]
    loglik: float
    converged: bool
    notes: tuple[Note, ...]
    at_boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    J: Floats
    K: Floats
    scores: Floats
    lags: int
    data: Observations
    likelihood: str
    repeats: float
    max_stable_loglik: float | None
    evaluations: int
    label: str
    margin_share: MarginShare | None = None
    max_stable_case: MaxStableCase | None = None  # not saved

    @property
    def margins(self) -> Margins | None:
        """The margins given to `fit`; after a one-step fit, with the joint estimates."""
        return None if self.margin_share is None else self.margin_share.margins

    @property
    def one_step(self) -> bool:
        return self.margin_share is not None and self.margin_share.one_step

    @property
    def copula_loglik(self) -> float:
        """`loglik` without the marginal densities that a one-step fit includes."""
        return self.loglik - (0.0 if self.margin_share is None else self.margin_share.loglik)

    @property
    def joint_covariance(self) -> pd.DataFrame:
        """`covariance` over the margins' coefficients too, if the fit was given margins and carries their exact share.

        Beyond 3,000 coefficients they are left out.
        """
        share, margins = self.margin_share, self.margins
        if share is None or margins is None or share.as_ranks or len(margins.coefficients) > MAX_COEFFICIENTS:
            return self.covariance
        names, covariance = [*self.free, *margins.coefficient_names], share.covariance
        if covariance is None:
            covariance = self.covariance_with(margins.influence(pd.DataFrame(share.maxima, columns=self.sites.names)))
        return pd.DataFrame(covariance, index=names, columns=names)

    @property
    def apparent_margins(self) -> str:
        """What the uniform values show of their origin: "ranks", "gev" (fitted site by site) or else "known"."""
        # At every site the mean of ranks is exactly 1/2. Under a fitted GEV law, -log u sums to the number of values
        # that the law was not censored at.
        u = self.data.u
        if np.abs(np.nanmean(u, axis=0) - 0.5).max() < 1e-6:
            return "ranks"
        # Margins with a threshold are nearly the ranks below it, from which known ones differ by about 0.3/√n.
        if self.data.censor is not None and len(u) >= 200:
            ranks = pd.DataFrame(u).rank().to_numpy() / (np.isfinite(u).sum(axis=0) + 1)
            if np.nanmedian(np.abs(u - ranks)) < 1 / len(u) + 0.05 / np.sqrt(len(u)):
                return "ranks"
        # Most sites suffice: where a GEV fit finds no optimum, its site has other estimates.
        floors = (np.zeros(u.shape[1]), np.nanmin(u, axis=0), self.data.levels)
        gaps = [np.abs(np.nansum(np.log(np.maximum(u, at)), axis=0) + (u > at).sum(axis=0)) for at in floors]
        return "gev" if np.median(np.min(gaps, axis=0) / np.isfinite(u).sum(axis=0)) < 2e-5 else "known"

    @property
    def at_limit(self) -> tuple[str, ...]:
        """The parameters that ran to a limit of the search, short of the model's own: 1e5 for c = ∞, for instance."""
        domains, values = self.model.domains, self.params
        ends = {name: set(domains[name].search or ()) - {domains[name].low, domains[name].high} for name in self.free}
        return tuple(name for name in self.at_boundary if values[name] in ends[name])

    @property
    def places(self) -> list[int]:
        """Where the free parameters stand in `model.vector()`."""
        return [list(self.model.all_params).index(name) for name in self.free]

    @property
    def params(self) -> dict[str, float]:
        """Every parameter of the model, the fixed ones too."""
        return {name: float(value) for name, value in self.model.params.items()}

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.params.items() if name not in self.free}

    @property
    def sites(self) -> Sites:
        """The sites, in the order of the data's columns."""
        return self.data.sites

    @property
    def n_replicates(self) -> int:
        return len(self.data.u)

    @property
    def n_pairs(self) -> int:
        return len(self.data.pairs)

    @property
    def n_terms(self) -> int:
        return int(self.data.terms_by_replicate().sum())

    def inverse_sensitivity(self) -> tuple[np.ndarray, Floats]:
        """Which parameters are regular, and J⁻¹ among them. The others count as known."""
        regular = np.array([name not in self.at_boundary + self.unidentified for name in self.free], dtype=bool)
        return regular, inverse(self.J[np.ix_(regular, regular)])

    @property
    def influence(self) -> Floats:
        """Each replicate's first-order share of the error in the free parameters; 0 for one that counts as known."""
        regular, bread = self.inverse_sensitivity()
        influence = np.zeros(self.scores.shape)
        influence[:, regular] = self.scores[:, regular] @ bread / self.n_replicates
        return influence

    def covariance_with(self, influence: Floats) -> Floats:
        """The covariance of the free parameters, followed by other estimates with this `influence`."""
        own = np.where(self.inverse_sensitivity()[0], self.influence, np.nan)
        return self.n_replicates * variability(np.hstack([own, influence]), self.lags)

    def _covariance(self) -> Floats:
        regular, bread = self.inverse_sensitivity()
        block, covariance = np.ix_(regular, regular), np.full(self.J.shape, np.nan)
        covariance[block] = bread @ self.K[block] @ bread / self.n_replicates
        return covariance

    @property
    def covariance(self) -> pd.DataFrame:
        """The sandwich J⁻¹KJ⁻¹/n; NaN for a parameter on a boundary or not identified."""
        return pd.DataFrame(self._covariance(), index=list(self.free), columns=list(self.free))

    @property
    def stderr(self) -> dict[str, float]:
        """The standard errors of the free parameters; NaN for one on a boundary or not identified."""
        return dict(zip(self.free, np.sqrt(np.abs(np.diag(self._covariance()))).tolist(), strict=True))

    @property
    def trace(self) -> float:
        """tr(J⁻¹K), the effective number of parameters."""
        regular, bread = self.inverse_sensitivity()
        beyond = 0.0 if self.margin_share is None else self.margin_share.trace
        return float(np.sum(bread * self.K[np.ix_(regular, regular)]) + beyond)

    @property
    def clic(self) -> float:
        """-2 loglik + 2 tr(J⁻¹K). Lower is better."""
        return -2 * self.loglik + 2 * self.trace

    @property
    def clic_star(self) -> float:
        """CLIC over C, on the scale of an ordinary AIC."""
        return self.clic / self.repeats

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Sandwich intervals, symmetric in the log of a positive parameter and in log(1 + β), and kept in range."""
        z, rows = two_sided_z(level), {}
        for name, error in self.stderr.items():
            domain, value = self.model.domains[name], self.params[name]
            scale = Scale.of(domain)
            centre, reach = scale.coordinate(value), z * error / scale.slope(value)
            with np.errstate(over="ignore"):
                rows[name] = np.clip([scale.value(centre + side * reach) for side in (-1, 1)], domain.low, domain.high)
        return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate, standard error, interval and status."""
        status = {
            **dict.fromkeys(self.fixed, "fixed"),
            **dict.fromkeys(self.unidentified, "not identified"),
            **dict.fromkeys(self.at_boundary, "on a boundary"),
            **dict.fromkeys(self.at_limit if self.converged else (), "at its limit"),
        }
        names = list(self.params)
        table = pd.DataFrame({"estimate": self.params, "stderr": pd.Series(self.stderr, dtype=float)}, index=names)
        return table.join(self.confint(level).astype(float)).assign(status=[status.get(name, "") for name in names])

    def _fields(self) -> Fields:
        """With the data, so that a loaded fit can be tested, profiled and bootstrapped."""
        # The first three are for people and other programs; loading recomputes them.
        criteria = {"clic": self.clic, "clic_star": self.clic_star}
        shown = {"params": self.params, "stderr": self.stderr, "criteria": criteria}
        kept = {name: getattr(self, name) for name in (*_PLAIN, *_NAMES, "model", *_ARRAYS, "data")}
        share = self.margin_share and vars(self.margin_share)
        return {**shown, **kept, **notes_to_saved(self.notes), "margin_share": share}

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        state = "converged" if self.converged else "NOT CONVERGED"
        size = f"{self.n_replicates} replicates, {len(self.sites)} sites, {self.n_pairs} pairs"
        table = self.summary().rename(columns={"lower": "2.5%", "upper": "97.5%", "status": ""})
        lines = [
            f"loglik {self.loglik:.2f}   CLIC* {self.clic_star:.2f}   tr(J^-1 K) {self.trace:.2f}   lags {self.lags}"
        ]
        if self.max_stable_loglik is not None:
            lines.append(f"loglik of the max-stable case {self.max_stable_loglik:.2f}")
        if self.margin_share is not None:
            way = "Data ranked" if self.margins is None else f"Margins fitted {'jointly' if self.one_step else 'first'}"
            lines.append(f"{way}; the errors include {'that' if self.margins is None else 'theirs'}.")
        elif self.apparent_margins != "known":
            lines.append("The margins look estimated, but the errors take them as known. See fit(margins=).")
        heading = f"{self.label}: {self.likelihood} likelihood, {state} ({size})"
        return heading, table, lines + [f"Note: {note}" for note in self.notes]


def fit_from_fields(saved: Fields) -> Fit:
    fields = {
        **{name: saved[name] for name in _PLAIN},
        **{name: tuple(saved[name]) for name in _NAMES},
        **{name: np.array(saved[name], dtype=float).reshape(len(saved[name]), len(saved["free"])) for name in _ARRAYS},
    }
    if share := saved.get("margin_share"):
        kept = {name: share[name] for name in ("maxima", "covariance")}
        arrays: Fields = {name: None if rows is None else np.array(rows, dtype=float) for name, rows in kept.items()}
        numbers: Fields = {name: np.array(share[name], dtype=float)[()] for name in ("loglik", "trace")}
        flags: Fields = {"one_step": share["one_step"], "as_ranks": share.get("as_ranks", False)}
        margins = share["margins"] and Margins.from_dict(share["margins"])
        fields["margin_share"] = MarginShare(margins, **arrays, **numbers, **flags)
    data = Observations.from_dict(saved["data"])
    return Fit(model=Model.from_dict(saved["model"]), data=data, notes=notes_from_saved(saved), **fields)


def estimates_at(model: Model, coordinates: Coordinates, w: Floats) -> tuple[Model, Floats]:
    """The model at w, and ∂w/∂θ, which brings derivatives back from the coordinates where they are well conditioned."""
    values = coordinates.values(w)
    jacobian = coordinates.chain(w)[0][coordinates.places]
    size = np.abs(jacobian).max(axis=1, initial=0.0)
    estimates = {name: coordinates.domains[name].wrap(values[name]) for name in coordinates.free}
    return model.replace(**estimates), np.linalg.inv(jacobian / size[:, None]) / size


def two_sided_z(level: float) -> float:
    """The z of a two-sided interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95; got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def require_fit(candidate: object) -> None:
    if not isinstance(candidate, Fit):
        raise InputError(f"Expected a result of `fit`; got a {type(candidate).__name__}.")
