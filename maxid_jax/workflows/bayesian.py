"""The `[bayes]` section of an analysis: a posterior for some of its fits."""

import warnings
from collections.abc import Collection, Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Literal, cast

import pandas as pd
from pydantic import Field

import maxid_jax as mx
from maxid_jax.analysis.output.csv_tables import csv_text
from maxid_jax.analysis.output.folder import OutputFolder, file_stem, fingerprint
from maxid_jax.analysis.output.notes import Show, about
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.errors import InputError, MaxidWarning, list_some, unknown_name
from maxid_jax.workflows.validation import MOST_CHAINS, MOST_DRAWS, Section, validate

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from maxid_jax.bayes import Posterior

Share = Annotated[float, Field(gt=0, lt=1)]
_USUAL = ("Normal", "LogNormal", "HalfNormal", "TruncatedNormal", "Exponential", "Gamma", "Beta", "Uniform")


class BayesSection(Section):
    """The keys that `bayes.sample` also has mean the same here.

    Attributes:
        models, blocks: Which of the analysis's fits; by default, all.
        priors: By parameter, for the models that have it: a NumPyro distribution's name and arguments, or the
            `above` and `probability` of a penalised-complexity prior.
        level: Of the intervals.
        u: The levels for θ_D(u) and the chance of an exceedance at some site.
    """

    models: list[str] | None = Field(None, min_length=1)
    blocks: list[str | int] | None = Field(None, min_length=1)
    adjustment: Literal["auto", "curvature", "magnitude", "none"] = "auto"
    point_mass: Share | None = None
    chains: int = Field(4, ge=1, le=MOST_CHAINS)
    draws: int = Field(500, ge=4, le=MOST_DRAWS)
    warmup: int = Field(100, ge=0, le=MOST_DRAWS)
    target_accept: Share = 0.8
    priors: dict[str, dict[str, str | float]] = Field(default_factory=dict)
    level: Share = 0.9
    u: list[Share] = Field(default=[0.9, 0.99])


class ComplexityStatement(Section):
    above: float | None = Field(None, gt=0)
    probability: Share = 0.1
    correlation: Share = 0.5


def require_extra() -> ModuleType:
    try:
        return import_module("maxid_jax.bayes")
    except ImportError as error:
        raise InputError(f"{error}.") from None


def read_section(
    table: object, *, models: Mapping[str, mx.Model] | None = None, blocks: Collection[str] | None = None
) -> BayesSection:
    """The checked section. With the analysis's models by label, and its blocks, it is checked against those too."""
    settings = validate(BayesSection, table, table="bayes")
    require_extra()
    for key, entry in settings.priors.items():
        _prior_or_statement(key, entry)
    if models is not None and blocks is not None:
        _require_known(settings, models, blocks)
    return settings


def _require_known(settings: BayesSection, models: Mapping[str, mx.Model], blocks: Collection[str]) -> None:
    for kind, wanted, known in (("model", settings.models, models), ("block", settings.blocks, blocks)):
        for name in wanted or ():
            if str(name) not in known:
                raise unknown_name(f"{kind} in [bayes], which takes those that are fitted:", name, known)
    chosen = [models[label] for label in settings.models or models]
    domains = {name: model.domains[name] for model in chosen for name in model.names}
    for key, entry in settings.priors.items():
        if (name := key.removeprefix("1/")) not in domains:
            raise unknown_name("parameter in [bayes.priors]:", key, domains)
        if "distribution" not in entry and domains[name].max_stable_at is None:
            raise InputError(
                f"bayes.priors.{key} needs the key 'distribution'. A penalised-complexity prior is only for a "
                "parameter that leads to max-stability, such as beta or c."
            )


def _prior_or_statement(key: str, entry: Mapping[str, str | float]) -> "Distribution | ComplexityStatement":
    from numpyro import distributions

    from maxid_jax.bayes.priors import require_scalar_prior

    place, arguments = f"bayes.priors.{key}", dict(entry)
    if "distribution" not in arguments:
        if arguments.keys() - ComplexityStatement.model_fields.keys():
            raise InputError(f"{place} needs the key 'distribution', or only above, probability and correlation.")
        return validate(ComplexityStatement, arguments, table=place)
    name = arguments.pop("distribution")
    kinds = {
        label: kind
        for label, kind in vars(distributions).items()
        if (isinstance(kind, type) and issubclass(kind, distributions.Distribution)) or label == "TruncatedNormal"
    }
    if name not in kinds:
        raise unknown_name(f"distribution in {place}:", name, _USUAL)
    try:
        prior = kinds[name](**{argument: float(value) for argument, value in arguments.items()}, validate_args=True)
    except (TypeError, ValueError, AttributeError, AssertionError, IndexError) as error:
        raise InputError(f"{place}: {name} cannot take {list_some(arguments) or 'no arguments'}: {error}") from None
    require_scalar_prior(place, prior)
    return prior


def run_bayes(
    settings: BayesSection, fits: Mapping[str, Mapping[str, mx.Fit]], out: Path, *, seed: int, progress: Show
) -> list[ReportSection]:
    """Sample, or load what an earlier run sampled from the same fit and settings, and describe each posterior."""

    folder, sampling = OutputFolder(out), settings.model_dump(exclude={"models", "blocks", "level", "u"})
    chosen = {
        f"{file_stem(block)}_{file_stem(label)}.json": (block, label, fit)
        for block, by_label in fits.items()
        for label, fit in by_label.items()
        if block in map(str, settings.blocks or [block]) and label in (settings.models or [label])
    }
    if not chosen:
        raise InputError("None of the fits that [bayes] names is there.")
    sources = {name: fingerprint(fit, sampling, seed) for name, (_, _, fit) in chosen.items()}
    folder.keep_only(sources)
    parts, tables = [], {}  # type: ignore[var-annotated]
    for name, (block, label, fit) in chosen.items():
        with about(f"{block}, {label}"):
            if folder.holds(name, sources[name]):
                posterior = cast("Posterior", mx.load(out / name))
                for note in posterior.notes:
                    warnings.warn(note, MaxidWarning, stacklevel=2)
            else:
                posterior = _sample(settings, fit, seed, lambda text: progress(f"{block}, {label}: {text}"))  # noqa: B023
                folder.save(name, posterior, sources[name])
            found = _tables(settings, posterior)
        for file, table in found.items():
            tables.setdefault(file, []).append(pd.DataFrame({"block": block, "model": label, **table}))
        parts.append(_section(f"Posterior of {label}, block {block}", settings, posterior, found))
    for file, pieces in tables.items():
        folder.write(f"{file}.csv", csv_text(pd.concat(pieces)))
    return parts


def _sample(settings: BayesSection, fit: mx.Fit, seed: int, progress: Show) -> "Posterior":
    import jax

    from maxid_jax import bayes
    from maxid_jax.bayes.base_models import departures

    priors = {}
    for key, entry in settings.priors.items():
        if key.removeprefix("1/") in fit.free:
            prior = _prior_or_statement(key, entry)
            stated = isinstance(prior, ComplexityStatement)
            priors[key] = bayes.pc_prior(fit.model, parameter=key, **prior.model_dump()) if stated else prior

    def report(done: int, wanted: int) -> None:
        if 4 * done // wanted > 4 * (done - settings.chains) // wanted:
            progress(f"NUTS {done / wanted:.0%}")

    progress("sampling the posterior")
    options = settings.model_dump(include={"adjustment", "chains", "draws", "warmup", "target_accept"})
    point_mass = settings.point_mass if departures(fit.model, fit.free) else None
    return bayes.sample(jax.random.key(seed), fit, priors=priors, point_mass=point_mass, progress=report, **options)


def _tables(settings: BayesSection, posterior: "Posterior") -> dict[str, pd.DataFrame]:
    tables = {"posterior": posterior.summary(settings.level).reset_index(names="parameter")}
    if (verdict := posterior.max_stability) is not None:
        columns = ("hypothesis", "prior_probability", "probability", "mc_error", "log_bayes_factor", "log_error")
        tables["max_stability"] = pd.DataFrame([{column: getattr(verdict, column) for column in columns}])
    if settings.u:
        for name in ("extremal_coefficient", "exceedance_probability"):
            tables[name] = getattr(posterior, name)(settings.u, level=settings.level).reset_index()
    return tables


def _section(
    title: str, settings: BayesSection, posterior: "Posterior", tables: Mapping[str, pd.DataFrame]
) -> ReportSection:
    from maxid_jax.plots.posterior import prior_and_posterior

    interval = f"with {100 * settings.level:g}% intervals"
    captions = {
        "posterior": f"Parameters, {interval}",
        "max_stability": "Posterior probability of max-stability",
        "extremal_coefficient": f"Extremal coefficient of all sites, {interval}",
        "exceedance_probability": f"Chance that some site exceeds u, {interval}",
    }
    paragraphs = [
        f"NUTS on the {posterior.fit.likelihood} likelihood (adjustment: {posterior.adjustment}): {settings.chains} × "
        f"{settings.draws} draws, {posterior.divergences} divergent.",
        "Priors: " + "; ".join(f"{name} ~ {prior}" for name, prior in posterior.priors.items()) + ".",
        *posterior.notes,
    ]
    if posterior.max_stability is not None:
        paragraphs.append("The intervals are those given that the model is not max-stable.")
        if posterior.fit.margins is None:
            paragraphs.append(
                "The margins count as exact. If they were estimated, the probability of max-stability is too low."
            )
    figure = prior_and_posterior(posterior)[0].figure
    return ReportSection(
        title, paragraphs, {captions[name]: table for name, table in tables.items()}, {"Prior and posterior": figure}
    )
