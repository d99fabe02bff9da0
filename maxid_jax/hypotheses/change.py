"""A score test for a change in the dependence, which a trend in the margins does not mislead.

Each row has a score for the log of the range, under a model that does not change. The test asks whether these scores
follow the covariates. Wrong margins shift the scores too, so each site's trend is removed first, and the scores are
made orthogonal to the location and the scale of every site (Neyman's C(α) construction).
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy.special import ndtri

from maxid_jax.arrays import Floats
from maxid_jax.data.steps import step_of
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.inference.bootstrap.samples import ranks_of
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import Fit, fit_of
from maxid_jax.inference.sandwich import automatic_lags, seems_serial
from maxid_jax.inference.trends import residuals, zero_mean_test
from maxid_jax.progress import Progress, reporting
from maxid_jax.saving import Fields, plain
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.changing_range import dependence_at, require_varying, row_values, spelt_out

_FEWEST_ROWS = 20
# With more of its values tied than this at the lowest, a site has a pile, whose ties a trend must not break.
_PILE_SHARE = 0.1


@dataclass(frozen=True, repr=False)
class ChangeTest:
    """A small `p_value` speaks for a change. With one covariate, `widens` says whether the range grows with it."""

    covariates: tuple[str, ...]
    statistic: float
    p_value: float
    widens: bool | None
    n: int
    lags: int
    noun: str = "row"  # what `n` counts

    @property
    def sentence(self) -> str:
        names, p_value = list_some(self.covariates), f"(score test on {self.n:,} {self.noun}s, p = {self.p_value:.2g})"
        if self.p_value > 0.05:
            return f"The data show no clear change in the dependence with {names} {p_value}."
        way = "changes" if self.widens is None else "grows" if self.widens else "shrinks"
        return f"The range of the dependence {way} with {names} {p_value}."

    def __repr__(self) -> str:
        return self.sentence

    def to_dict(self) -> Fields:
        return plain(asdict(self))

    @classmethod
    def from_dict(cls, saved: Fields) -> "ChangeTest":
        return cls(**{**saved, "covariates": tuple(saved["covariates"])})


def change_test(
    fit: Source,
    covariates: str | Sequence[str] | None = None,
    *,
    time_covariates: TimeCovariates = None,
    progress: Progress = True,
) -> ChangeTest:
    """Test whether the range of the dependence changes with time, the season or another covariate of the rows.

    It fits nothing, and it allows for estimated margins and for a trend that is left in them.

    Args:
        fit: A fit, with or without a changing range; or a selection or an analysis, for its best fit.
        covariates: "time", "season" or columns of the time covariates. By default those with which the fit's range
            changes, and else "time". Any others of the fit's are allowed for.
        time_covariates: Their values by date or year, if the fit was not given them.
        progress: Show long work on standard error; or a function of the steps done and wanted.

    Returns:
        The `statistic`, its `p_value`, and a `sentence`.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> mx.change_test(mx.fit("padoan", u, sites), "time").p_value > 0.01
        True
    """
    fit = fit_of(fit)
    if not fit.converged:
        raise InputError(f"The fit of {fit.label} did not converge, so the test would mislead. {fit.notes[0]}")
    data = fit.data.with_covariates(time_covariates).rows(fit.data.terms_by_replicate() > 0)
    own, record, table = fit.model.dependence.row_covariates, data.record, data.record.time_covariates
    if len(data.u) < _FEWEST_ROWS:
        raise InputError(
            f"A test for a change needs {step_of(record.index).counted(_FEWEST_ROWS)}; there are {len(data.u)}."
        )
    asked = [covariates] if isinstance(covariates, str) else list(covariates or own or ["time"])
    tested = spelt_out(asked, () if table is None else tuple(table))
    names = [*tested, *(name for name in own if name not in tested)]
    values = row_values(names, record.index, table)
    require_varying(tested, values)

    design = np.column_stack([np.ones(len(values)), values - values.mean(axis=0)])
    with reporting(progress, "Testing for a change") as report:
        scores = _range_scores(fit, _without_trends(data, design), dict(zip(names, values.mean(axis=0), strict=True)))
        report(1, 1)
    # The mean score of a row is in proportion to its number of pairs, which the gaps decide.
    pairs, others = data.terms_by_replicate(), np.delete(design, slice(1, 1 + len(tested)), axis=1)
    excess = pairs[:, None] * residuals((scores / pairs)[:, None], others, pairs)
    terms = residuals(design[:, 1 : 1 + len(tested)], others, pairs) * excess
    lags = min(max(fit.lags, automatic_lags(terms) if seems_serial(terms) else 0), len(terms) // 3)
    statistic, p_value = zero_mean_test(terms, lags)
    if not np.isfinite(statistic):
        raise InputError(f"A change with {list_some(names)} cannot be tested: the data cannot tell these apart.")
    widens = bool(terms.sum() > 0) if len(tested) == 1 else None
    return ChangeTest(tuple(tested), statistic, p_value, widens, len(terms), lags, step_of(fit.data.record.index).noun)


def _without_trends(data: Observations, design: Floats) -> Observations:
    """Each site's ranks, once its normal scores have lost their linear trend in location and in log scale."""
    z = ndtri(ranks_of(data.u))
    for site, column in enumerate(z.T):
        seen = ~np.isnan(column)
        values, rows = column[seen], design[seen]
        if seen.sum() > 3 * design.shape[1] and np.mean(values == values.min()) <= _PILE_SHARE:
            left = residuals(values[:, None], rows)[:, 0]
            # One step of Fisher's scoring for a normal log scale.
            spread = np.linalg.lstsq(rows, (left**2 / np.mean(left**2) - 1) / 2)[0]
            z[seen, site] = left / np.exp(rows @ spread)
    return replace(data, u=ranks_of(z))


def _range_scores(fit: Fit, data: Observations, covariates: dict[str, float]) -> Floats:
    """Each row's score for the log range, less the part that a change in the margins would explain."""
    own = {name: covariates[name] for name in fit.model.dependence.row_covariates}
    model = fit.model._with_dependence(dependence_at(fit.model.dependence, own)) if own else fit.model
    likelihood, theta = likelihood_named(fit.likelihood)(model, data), model.vector()
    if not (places := [place for place, domain in enumerate(model.domains.values()) if domain.distance]):
        raise InputError(f"{fit.label} has no range that could change.")
    scores = likelihood.sums(theta, 1).scores[:, places] @ theta[places]
    by_gumbel = likelihood.value_slopes(theta, places)[..., places] @ theta[places]
    for u, level, slopes in zip(data.u.T, data.levels, by_gumbel.T, strict=True):
        seen = ~np.isnan(u)
        at, above = np.maximum(u[seen], level), u[seen] > level
        z = ndtri(at)
        # The moments z and z² estimate a shift of the normal scores by a + b z, which moves the score by its slopes.
        shifts, moments = np.stack([np.ones_like(z), z]), np.stack([z, z**2 / 2])
        by_normal = slopes[seen] * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / (-at * np.log(at))
        effects = np.linalg.lstsq((shifts * above) @ shifts.T, shifts @ by_normal)[0]
        scores[seen] -= effects @ (moments - moments.mean(axis=1, keepdims=True))
    return scores
