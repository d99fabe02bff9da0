"""Correlation functions and variograms from names and plain dicts, as in a config."""

import math
from collections.abc import Mapping
from numbers import Real

from maxid_jax.errors import InputError, unknown_name
from maxid_jax.spatial.anisotropy import AnisotropicCorrelation, AnisotropicVariogram
from maxid_jax.spatial.changing_range import FROM_DATES, spelt_out, with_covariates
from maxid_jax.spatial.correlations import Cauchy, GeneralisedCauchy, Matern
from maxid_jax.spatial.dependence import Correlation, Dependence, PoweredExponential, PowerVariogram
from maxid_jax.spatial.varying_range import reason_not_to_vary
from maxid_jax.spatial.wrappers import NuggetCorrelation, NuggetVariogram

DependenceChoice = str | Mapping[str, object] | Dependence | None

FUNCTIONS: dict[str, type[Dependence]] = {
    "powered_exponential": PoweredExponential,
    "matern": Matern,
    "cauchy": Cauchy,
    "generalised_cauchy": GeneralisedCauchy,
    "power": PowerVariogram,
}
_OPTIONS = ("name", "nugget", "anisotropy", "centre", "range_covariates")


def make_dependence(choice: DependenceChoice, usual: Dependence) -> Dependence:
    """The function that `choice` describes, built around `usual` unless it names another.

    A dict may hold `name` (a name, or a function of your own), `nugget` and `anisotropy` (true or false), `centre`
    (lon and lat, for anisotropy) and `range_covariates` (names, or a dict from names to reference values). A name is
    a covariate of the sites, "time", "season", or a column of the fit's `time_covariates`.
    """
    options = choice if isinstance(choice, Mapping) else {"name": choice}
    for key in (key for key in options if key not in _OPTIONS):
        raise unknown_name("option of correlation:", key, _OPTIONS)
    dependence = _plain(options.get("name"), usual)
    is_correlation = isinstance(dependence, Correlation)
    if _switch(options, "anisotropy"):
        anisotropic = AnisotropicCorrelation if is_correlation else AnisotropicVariogram
        dependence = anisotropic(dependence, centre=_centre(options.get("centre")))
    elif options.get("centre") is not None:
        raise InputError("The option 'centre' of correlation applies only with anisotropy.")
    terms = {name: (reference, 0.0) for name, reference in _references(options.get("range_covariates")).items()}
    # Until a fit finds a covariate among the data, it counts as the sites' if it can.
    of_rows = {name: term for name, term in terms.items() if name in FROM_DATES or reason_not_to_vary(dependence)}
    dependence = with_covariates(dependence, {name: terms[name] for name in terms.keys() - of_rows.keys()}, ())
    if _switch(options, "nugget"):
        dependence = (NuggetCorrelation if is_correlation else NuggetVariogram)(dependence)
    return with_covariates(dependence, of_rows, of_rows)


def _plain(name: object, usual: Dependence) -> Dependence:
    if name is None or isinstance(name, Dependence):
        return usual if name is None else name
    if isinstance(name, type):
        raise InputError(f"correlation must be an instance, as in {name.__name__}(); got the class itself.")
    spelling = str(name).lower().replace("é", "e").replace("generalized", "generalised")
    if spelling not in FUNCTIONS:
        raise unknown_name("correlation function", name, FUNCTIONS)
    return FUNCTIONS[spelling]()


def _switch(options: Mapping[str, object], key: str) -> bool:
    if not isinstance(value := options.get(key, False), bool):
        raise InputError(
            f"The option {key!r} of correlation must be true or false; got {value!r}. "
            "Values of parameters go to make_model, or to fixed=."
        )
    return value


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _centre(given: object) -> tuple[float, float] | None:
    match given:
        case None:
            return None
        case [Real() as lon, Real() as lat] if -180 <= float(lon) <= 360 and abs(float(lat)) <= 90:
            return float(lon), float(lat)
    raise InputError(f"The centre of the anisotropy must be [lon, lat] in degrees; got {given!r}.")


def _references(given: object) -> dict[str, float | None]:
    """The value to subtract from each covariate. None counts as 0 until a fit chooses it."""
    names = [given] if isinstance(given, str) else [] if given is None else given
    references: dict[str, float | None]
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        references = dict.fromkeys(names)
    elif isinstance(names, Mapping) and all(isinstance(key, str) and _is_number(value) for key, value in names.items()):
        references = {name: float(value) for name, value in names.items()}
    else:
        raise InputError(f"range_covariates must list names, or map names to reference values; got {given!r}.")
    return {part: value for name, value in references.items() for part in spelt_out([name])}
