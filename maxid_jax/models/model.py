"""A model: a family, and a dependence that gives each pair of sites its link."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.models.family import SMALLEST_LINK, Family, MaxIdFamily, PairValues
from maxid_jax.numerics.batching import map_rows
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.parameters import Domain, as_leaf, declared, from_saved, to_saved
from maxid_jax.precision import require_float64
from maxid_jax.saving import Fields
from maxid_jax.spatial.changing_range import dependence_at
from maxid_jax.spatial.deformation import Deformed
from maxid_jax.spatial.dependence import Dependence


class Structure(NamedTuple):
    """A model without its values: the tree of `(family, dependence)`, and the names of its leaves."""

    tree: PyTreeDef
    names: tuple[str, ...]


class Model(eqx.Module):
    """An immutable pytree whose leaves are its parameters. `make_model` builds one.

    A named model may be a face of its family: `schlather` pins α = 1 and β = 0, which are then not parameters.
    Parameters read as attributes (`model.alpha`) and as `model.params`, also on a gradient.

    Attributes:
        name: The model's name.
        names: The names of its parameters.
        values: Their values, in that order.
        pinned: The values that the name fixes.
        structure: The model without its values.

    Examples:
        >>> model = mx.make_model("padoan", range=2.0)
        >>> model.replace(smoothness=0.5)
        padoan(range=2, smoothness=0.5)
        >>> round(float(model.pair_exponent(0.9, 0.9, 1.0)), 4)
        0.2029
    """

    values: tuple[Array, ...]
    name: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    pinned: tuple[tuple[str, float], ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)

    @classmethod
    def of(
        cls, name: str, family: Family, dependence: Dependence, pinned: Mapping[str, float] | None = None
    ) -> "Model":
        """The model of these parts, after checking their values. `pinned` values are not parameters."""
        require_float64()
        if not isinstance(dependence, family.dependence_kind):
            kind = family.dependence_kind.__name__
            raise InputError(f"Model {name!r} needs a {kind}; got {type(dependence).__name__}.")
        leaves, structure = jax.tree.flatten((family, dependence))
        domains = [*declared(family), *declared(dependence)]
        names = [key for key, _ in domains]
        if repeated := {key for key in names if names.count(key) > 1}:
            raise InputError(f"Model {name!r} has two parameters named {list_some(repeated)}; rename one.")
        if len(names) != len(leaves):
            raise InputError(f"Each of {list_some(names)} must be one number. Declare other fields as static.")
        pinned = pinned or {}
        for (key, domain), leaf in zip(domains, leaves, strict=True):
            domain.check(key, pinned.get(key, leaf))
        free = {key: as_leaf(leaf) for key, leaf in zip(names, leaves, strict=True) if key not in pinned}
        return cls(tuple(free.values()), name, tuple(free), tuple(pinned.items()), Structure(structure, tuple(names)))

    def __getattr__(self, key: str) -> Array:
        if key in self.__dict__.get("names", ()) or key in dict(self.__dict__.get("pinned", ())):
            return self.all_params[key]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {key!r}")

    def __reduce__(self) -> tuple[object, ...]:
        """For joblib and the like: a tree's structure does not survive a change of process, but the tree does."""
        return _reassemble, ((self.values, self.name, self.names, self.pinned), self._parts(), self.structure.names)

    def __repr__(self) -> str:
        shown = (
            f"{key}={value:.6g}" if isinstance(value, Array) and not is_traced(value) and not value.ndim else f"{key}=…"
            for key, value in self.params.items()
        )
        return f"{self.name}({', '.join(shown)}){' on a deformed map' * isinstance(self.dependence, Deformed)}"

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, without the pinned values."""
        return dict(zip(self.names, self.values, strict=True))

    @property
    def all_params(self) -> dict[str, Any]:
        """The parameters and the pinned values, in the order of the leaves of `(family, dependence)`."""
        known = {**{key: np.float64(value) for key, value in self.pinned}, **self.params}
        return {key: known[key] for key in self.structure.names}

    def vector(self) -> Floats:
        """θ: the values of `all_params`, as a likelihood takes them."""
        return np.array(list(self.all_params.values()), dtype=float)

    def with_vector(self, theta: Array | Floats) -> "Model":
        """The inverse of `vector`, unchecked. Pinned values stay as they are."""
        return jax.tree.unflatten(jax.tree.structure(self), [theta[self.structure.names.index(n)] for n in self.names])

    @property
    def family(self) -> Family:
        """The law of a pair of sites for each value of their link."""
        return self._parts()[0]

    @property
    def dependence(self) -> Dependence:
        """The correlation function or variogram, which gives each pair its link."""
        return self._parts()[1]

    def _parts(self) -> tuple[Family, Dependence]:
        return jax.tree.unflatten(self.structure.tree, self.all_params.values())

    @property
    def domains(self) -> dict[str, Domain]:
        """The domain of each of `all_params`."""
        return {key: domain for part in self._parts() for key, domain in declared(part)}

    def replace(self, **values: ArrayLike) -> "Model":
        """A copy with other values for some parameters."""
        domains = self.domains
        for key, value in values.items():
            if key in dict(self.pinned):
                raise InputError(f"Model {self.name!r} has no parameter {key!r}: it is {self.all_params[key]:g} there.")
            if key not in self.names:
                raise unknown_name(f"parameter of {self.name!r}:", key, self.names)
            domains[key].check(key, value)
        leaves = tuple(as_leaf(values[key]) if key in values else old for key, old in self.params.items())
        return Model(leaves, self.name, self.names, self.pinned, self.structure)

    @property
    def changes_in_time(self) -> bool:
        """Whether the dependence changes with covariates of the rows, so that risks and simulations need a time."""
        return bool(self.dependence.row_covariates)

    def at(self, time: Any = None, time_covariates: TimeCovariates = None) -> "Model":
        """The ordinary model of one time. A model that does not change is returned as it is.

        Args:
            time: A year or a date; or the covariates' values by name.
            time_covariates: Their values by time, where those of the fit do not cover `time`.

        Examples:
            >>> model = mx.make_model("padoan", correlation={"range_covariates": {"time": 2000}}, range_time=0.1)
            >>> model.at(2010)
            padoan(range=2.71828, smoothness=1)
        """
        dependence = self.dependence
        then = dependence_at(dependence, time, time_covariates)
        return self if then is dependence else self._with_dependence(then)

    def _with_dependence(self, dependence: Dependence) -> "Model":
        """The same family with another correlation function or variogram."""
        return Model.of(self.name, self.family, dependence, dict(self.pinned))

    def to_dict(self) -> Fields:
        """Plain data, for JSON."""
        parts = {"family": to_saved(self.family), "dependence": to_saved(self.dependence)}
        return {"name": self.name, **parts, "pinned": dict(self.pinned)}

    @classmethod
    def from_dict(cls, saved: Fields) -> "Model":
        """The inverse of `to_dict`."""
        return cls.of(saved["name"], from_saved(saved["family"]), from_saved(saved["dependence"]), saved["pinned"])

    def pair_exponent(self, u1: ArrayLike, u2: ArrayLike, distance: ArrayLike) -> Array:
        """The exponent of a pair's copula C, which is equation (5) of the paper.

        Args:
            u1: The level at one site, strictly between 0 and 1.
            u2: The level at the other.
            distance: How far apart the sites are.

        Returns:
            -log C(u1, u2). The arguments broadcast, and NaN stays NaN.
        """
        return self._pair_part("exponent", u1, u2, distance)

    def pair_logpdf(self, u1: ArrayLike, u2: ArrayLike, distance: ArrayLike) -> Array:
        """The log density of a pair's copula, with the arguments of `pair_exponent`."""
        return self._pair_part("logpdf", u1, u2, distance)

    def pair_exponent_partials(self, u1: ArrayLike, u2: ArrayLike, distance: ArrayLike) -> tuple[Array, Array, Array]:
        """∂V/∂u1, ∂V/∂u2 and ∂²V/∂u1∂u2 of V = `pair_exponent`, for a max-id model.

        They are the derivatives of the exponents (21) and (24) of the paper, on the uniform scale.
        """
        self._max_id_family()
        first, second, cross = (self._pair_part(part, u1, u2, distance) for part in ("first", "second", "cross"))
        return first, second, cross

    def margin_cdf(self, z: ArrayLike) -> Array:
        """The distribution function at one site, on the scale of the model's construction."""
        (z,), shape = _flat(z)
        return map_rows(_margin_cdf, self._max_id_family(), z).reshape(shape)

    def margin_quantile(self, u: ArrayLike) -> Array:
        """The inverse of `margin_cdf`."""
        (u,), shape = _flat(u)
        require_uniform("u", u)
        return map_rows(_margin_quantile, self._max_id_family(), u).reshape(shape)

    def _max_id_family(self) -> Family:
        if not self.family.max_id:
            raise InputError(f"Model {self.name!r} is not max-id, so it has no exponent measure or margins of its own.")
        return self.family

    def _pair_part(self, part: str, u1: ArrayLike, u2: ArrayLike, distance: ArrayLike) -> Array:
        (u1, u2, distance), shape = _flat(u1, u2, distance)
        require_uniform("u1", u1)
        require_uniform("u2", u2)
        if not is_traced(distance) and np.any((distance < 0) | np.isinf(distance)):
            raise InputError("A distance must be finite and not negative.")
        result = map_rows(_pair_parts, self._parts(), (u1, u2, distance))[part]
        if not is_traced(result):
            failed = ~np.isfinite(np.asarray(result)) & ~np.isnan(u1 + u2 + distance)
            for at in np.flatnonzero(failed)[:1]:
                raise self._not_finite(float(u1[at]), float(u2[at]), float(distance[at]))
        return result.reshape(shape)

    def _not_finite(self, u1: float, u2: float, distance: float) -> InputError:
        place = f"{self!r} cannot be evaluated at u = ({u1:g}, {u2:g}) and distance {distance:g}"
        for key, floor in self.family.floors(-np.log(min(u1, u2))).items():
            if self.all_params[key] <= floor:
                return InputError(f"{place}: u lies in the point mass, and a density needs {key} > {floor:.6g}.")
        if self.dependence.link(self.dependence.lags_at(jnp.asarray([distance])))[0] < SMALLEST_LINK:
            return InputError(f"{place}: the two sites are perfectly dependent, and have no joint density.")
        return InputError(f"{place}: that is beyond the reach of float64.")


def _reassemble(fields: tuple, parts: tuple[Family, Dependence], names: tuple[str, ...]) -> Model:
    values, name, free, pinned = fields
    return Model(values, name, free, pinned, Structure(jax.tree.structure(parts), names))


def model_of(source: Any) -> Model:
    """A model as it is; that of a fit, a bootstrap or a posterior; or the heaviest of a selection or an analysis."""
    for holder in ("choice", "fit", "model"):
        source = source if isinstance(source, Model) else getattr(source, holder, source)
    require_model(source)
    return source


def require_model(candidate: object) -> None:
    if not isinstance(candidate, Model):
        raise InputError(f"Expected a model, from `make_model` or `fit.model`; got a {type(candidate).__name__}.")


def require_uniform(name: str, u: Array | Floats) -> None:
    if not is_traced(u):
        for value in u[(u <= 0) | (u >= 1)][:1]:
            raise InputError(f"{name} must lie strictly between 0 and 1; got {value:g}.")


def _flat(*arguments: ArrayLike) -> tuple[list[Array], tuple[int, ...]]:
    """The arguments broadcast and flattened, in NumPy unless they are traced, and their common shape."""
    require_float64()
    module = jnp if is_traced(arguments) else np
    try:
        arrays = module.broadcast_arrays(*(module.asarray(argument, dtype=float) for argument in arguments))
    except (TypeError, ValueError) as error:
        raise InputError(f"The arguments must be numbers whose shapes broadcast: {error}") from None
    return [array.ravel() for array in arrays], arrays[0].shape


def _pair_parts(parts: tuple[Family, Dependence], rows: tuple[Array, Array, Array]) -> dict[str, Array]:
    (family, dependence), (u1, u2, distance) = parts, rows
    missing = jnp.isnan(u1 + u2 + distance)
    u = jnp.where(missing, 0.9, jnp.stack([u1, u2]))
    link = family.link(dependence, dependence.lags_at(jnp.where(missing, 1.0, distance)))
    values: PairValues = family.pair_values(-jnp.log(u), link)
    slopes = -jnp.exp(values.log_conditional + values.exponent)
    cross = jnp.zeros_like(u1) if values.log_cross is None else -jnp.exp(values.log_cross) / (u[0] * u[1])
    results = {"exponent": values.exponent, "logpdf": values.logpdf, "first": slopes[0], "second": slopes[1]}
    return {key: jnp.where(missing, jnp.nan, value) for key, value in {**results, "cross": cross}.items()}


def _margin_cdf(family: MaxIdFamily, z: Array) -> Array:
    return jnp.exp(-family.margin_exponent(z))


def _margin_quantile(family: MaxIdFamily, u: Array) -> Array:
    return family.margin_quantile(-jnp.log(u))
