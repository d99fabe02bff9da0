"""The result of a fit."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.inference.observations import Observations, Provenance
from maxid_jax.inference.sandwich import inverse, variability
from maxid_jax.inference.search.coordinates import Coordinates, Scale
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, Saved, sealed
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.changing_range import row_references
from maxid_jax.spatial.sites import Sites

_PLAIN = ("label", "loglik", "converged", "lags", "likelihood", "repeats", "max_stable_loglik", "evaluations")
_NAMES = ("free", "at_boundary", "unidentified")
_ARRAYS = ("J", "K", "scores")
# The most marginal coefficients of which a whole covariance matrix is made.
MAX_COEFFICIENTS = 3000
INTERVAL_METHODS = ("calibrated", "sandwich")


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
    # What the margins add to each replicate's score. Files of earlier releases have it within the fit's `scores`.
    scores: Floats | None = None


class Calibration(NamedTuple):
    """How far the parameter `name` is from max-stability: in its standard errors, and by the likelihood ratio test."""

    name: str
    wald: float
    tested: float

    def widening(self, z: float) -> float:
        """The factor on the standard error for an interval of z errors, which then holds 0 unless `tested` > z.

        The error is taken at the interval's end, by linear interpolation between its values at the estimate and at 0.
        """
        return self.wald / self.tested if self.tested < z else 1 / (1 - z / self.tested + z / self.wald)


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
        J, K: The sensitivity and variability matrices, for one replicate: the mean Hessian with its sign changed, and
            the covariance of the scores. What estimated margins add is in `total_K`.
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
    max_stable_case: MaxStableCase | None = None
    calibration: Calibration | None = None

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
            if isinstance(influence := self.data.source.influence, InputError):
                raise influence
            covariance = self.covariance_with(influence)
        return pd.DataFrame(covariance, index=names, columns=names)

    @property
    def apparent_margins(self) -> str:
        """How the uniform values were made: by "ranks", by fitted laws ("gev"), or with margins that are "known"."""
        source = self.data.source
        if source.margins is not None:
            return "gev"
        return "ranks" if source.ranked or source.recognised == "nearly ranks" else source.recognised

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

    @property
    def total_scores(self) -> Floats:
        """`scores`, plus each replicate's effect on the gradient by way of the estimated margins."""
        share = self.margin_share
        return self.scores if share is None or share.scores is None else self.scores + share.scores

    @property
    def total_K(self) -> Floats:
        """The K of `total_scores`, from which the covariance comes."""
        share = self.margin_share
        return self.K if share is None or share.scores is None else variability(self.total_scores, self.lags)

    def inverse_sensitivity(self) -> tuple[np.ndarray, Floats]:
        """Which parameters are regular, and J⁻¹ among them. The others count as known."""
        regular = np.array([name not in self.at_boundary + self.unidentified for name in self.free], dtype=bool)
        return regular, inverse(self.J[np.ix_(regular, regular)])

    @property
    def influence(self) -> Floats:
        """Each replicate's first-order share of the error in the free parameters; 0 for one that counts as known."""
        regular, bread = self.inverse_sensitivity()
        influence = np.zeros(self.scores.shape)
        influence[:, regular] = self.total_scores[:, regular] @ bread / self.n_replicates
        return influence

    def covariance_with(self, influence: Floats) -> Floats:
        """The covariance of the free parameters, followed by other estimates with this `influence`."""
        own = np.where(self.inverse_sensitivity()[0], self.influence, np.nan)
        return self.n_replicates * variability(np.hstack([own, influence]), self.lags)

    def _covariance(self) -> Floats:
        regular, bread = self.inverse_sensitivity()
        block, covariance = np.ix_(regular, regular), np.full(self.J.shape, np.nan)
        covariance[block] = bread @ self.total_K[block] @ bread / self.n_replicates
        return covariance

    @property
    def covariance(self) -> pd.DataFrame:
        """The sandwich J⁻¹KJ⁻¹/n with `total_K`; NaN for a parameter on a boundary or not identified."""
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

    def confint(self, level: float = 0.95, *, method: str = "calibrated") -> pd.DataFrame:
        """Intervals that are symmetric in the log of a positive parameter and in log(1 + β), and kept in range.

        With `method="sandwich"` they come from `stderr` alone. "calibrated" differs only for β with estimated margins,
        whose interval it widens so that it holds 0 unless a likelihood ratio test rejects max-stability.
        """
        if method not in INTERVAL_METHODS:
            raise unknown_name("interval method", method, INTERVAL_METHODS)
        z, rows, errors = two_sided_z(level), {}, self.stderr
        if method == "calibrated" and self.calibration is not None:
            errors[self.calibration.name] *= self.calibration.widening(z)
        for name, error in errors.items():
            domain, value = self.model.domains[name], self.params[name]
            scale = Scale.of(domain)
            centre, reach = scale.coordinate(value), z * error / scale.slope(value)
            with np.errstate(over="ignore"):
                rows[name] = np.clip([scale.value(centre + side * reach) for side in (-1, 1)], domain.low, domain.high)
        return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])

    def summary(self, level: float = 0.95, *, method: str = "calibrated") -> pd.DataFrame:
        """A row for each parameter: estimate, standard error, interval and status."""
        status = {
            **dict.fromkeys(self.fixed, "fixed"),
            **dict.fromkeys(self.unidentified, "not identified"),
            **dict.fromkeys(self.at_boundary, "on a boundary"),
            **dict.fromkeys(self.at_limit if self.converged else (), "at its limit"),
        }
        names = list(self.params)
        table = pd.DataFrame({"estimate": self.params, "stderr": pd.Series(self.stderr, dtype=float)}, index=names)
        intervals = self.confint(level, method=method).astype(float)
        return table.join(intervals).assign(status=[status.get(name, "") for name in names])

    def _fields(self) -> Fields:
        """With the data, so that a loaded fit can be tested, profiled and bootstrapped."""
        # The first three are for people and other programs; loading recomputes them.
        criteria = {"clic": self.clic, "clic_star": self.clic_star}
        shown = {"params": self.params, "stderr": self.stderr, "criteria": criteria}
        kept = {name: getattr(self, name) for name in (*_PLAIN, *_NAMES, "model", *_ARRAYS, "data")}
        # The margins and the maxima are saved with the data.
        share = self.margin_share and {**vars(self.margin_share), "margins": None, "maxima": None}
        steps = {"margin_share": share, "max_stable_case": self.max_stable_case, "calibration": self.calibration}
        return {**shown, **kept, **notes_to_saved(self.notes), **steps}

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
        if references := row_references(self.model.dependence):
            lines.append(f"The range is that at {', '.join(f'{name} = {at:g}' for name, at in references.items())}.")
        heading = f"{self.label}: {self.likelihood} likelihood, {state} ({size})"
        return heading, table, lines + [f"Note: {note}" for note in self.notes]


def saved_without_values(fit: Fit) -> Fields:
    """`to_dict` for one of several fits to the same values, which `fit_from_fields` takes from another."""
    return sealed(fit._format, {**fit._fields(), "data": fit.data.to_dict(shared=True)})


def fit_from_fields(saved: Fields, shared: Observations | None = None) -> Fit:
    fields = {
        **{name: saved[name] for name in _PLAIN},
        **{name: tuple(saved[name]) for name in _NAMES},
        **{name: np.array(saved[name], dtype=float).reshape(len(saved[name]), len(saved["free"])) for name in _ARRAYS},
    }
    data = Observations.from_dict(saved["data"], shared)
    if share := saved.get("margin_share"):
        if "record" not in saved["data"] and shared is None:
            data = replace(data, source=_source_in_share(share, data))
        kept = {name: share.get(name) for name in ("covariance", "scores")}
        arrays: Fields = {name: None if rows is None else np.array(rows, dtype=float) for name, rows in kept.items()}
        numbers: Fields = {name: np.array(share[name], dtype=float)[()] for name in ("loglik", "trace")}
        flags: Fields = {"one_step": share["one_step"], "as_ranks": share.get("as_ranks", False)}
        fields["margin_share"] = MarginShare(data.margins, data.source.maxima, **arrays, **numbers, **flags)
    if case := saved.get("max_stable_case"):
        fields["max_stable_case"] = MaxStableCase(case[0], np.array(case[1], dtype=float), case[2])
    if calibration := saved.get("calibration"):
        fields["calibration"] = Calibration(*calibration)
    return Fit(model=Model.from_dict(saved["model"]), data=data, notes=notes_from_saved(saved), **fields)


def _source_in_share(share: Fields, data: Observations) -> Provenance:
    """Before version 3 a fit kept its margins and maxima in its share, and no dates."""
    if not share["margins"]:
        return Provenance(ranked=True)
    margins = Margins.from_dict(share["margins"])
    maxima = np.array(share["maxima"], dtype=float)
    return Provenance(replace(data.record, values=maxima, minima=margins.minima), margins)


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


def fit_of(source: Source) -> Fit:
    """A fit as it is, that of a bootstrap or a posterior, or the best of a selection or an analysis."""
    if not (fits := fits_of(source)) or isinstance(source, list | tuple):
        raise InputError(f"Expected a result of `fit`, `select` or `analyse`; got a {type(source).__name__}.")
    return fits[0]


def fits_of(source: Source) -> list[Fit]:
    """All the fits that a source or a list holds, the best first; none for a model or a table."""
    if isinstance(source, list | tuple):
        return list(source) if all(isinstance(one, Fit) for one in source) else []
    if not isinstance(source, Saved) or isinstance(source, Margins):
        return []
    found = ModelSet.of(source)
    others = () if found.choice is None else found.choice.fits.values()
    return [fit for fit in dict.fromkeys([found.fit, *others]) if fit is not None]


def require_fit(candidate: object) -> None:
    if not isinstance(candidate, Fit):
        raise InputError(f"Expected a result of `fit`; got a {type(candidate).__name__}.")
