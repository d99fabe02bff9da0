"""Where the data were observed."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, list_some

EARTH_RADIUS_KM = 6371.0
MAX_DENSE_SITES = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """A set of sites. Build one with `from_lonlat`, `from_xy` or `read_sites`.

    `coords` are Euclidean: as given for `from_xy`, and km from the Earth's centre for `from_lonlat`, so that
    distances run straight through the sphere and every correlation function stays valid.

    Attributes:
        coords: A row for each site.
        names: The sites' names, by which the data's columns are matched to them, or None.
        lonlat: Degrees east (-180 to 180) and north, or None for sites from `from_xy`.
        covariates: Further values for each site, by name, which formulas may use.

    Examples:
        >>> mx.Sites.from_xy([[0, 0], [3, 4]], ["A", "B"])
        Sites(2 in x/y: A, B)
    """

    coords: Floats
    names: tuple[str, ...] | None = None
    lonlat: Floats | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_lonlat(
        cls,
        lon: ArrayLike,
        lat: ArrayLike,
        names: Iterable[object] | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> "Sites":
        """Sites on the Earth.

        Args:
            lon: Degrees east, from -180 to 360.
            lat: Degrees north.
            names: A different name for each site.
            covariates: Further values for each site, by name.

        Returns:
            Sites whose distances are in km.

        Examples:
            >>> sites = mx.Sites.from_lonlat([5.18, 4.78], [52.10, 52.93], ["De Bilt", "De Kooy"])
            >>> round(float(sites.distances()[0, 1]))
            96
        """
        east, north = np.atleast_1d(_numbers(lon, "lon")), np.atleast_1d(_numbers(lat, "lat"))
        if east.ndim != 1 or east.shape != north.shape:
            raise InputError(f"lon and lat must be lists of one length; their shapes are {east.shape}, {north.shape}.")
        labels = _checked_names(names, len(east))
        _require_finite(np.column_stack([east, north]), labels)
        for axis, values, low, high in (("longitude", east, -180, 360), ("latitude", north, -90, 90)):
            for index in np.flatnonzero((values < low) | (values > high))[:1]:
                raise InputError(
                    f"Site {_label(labels, index)} has {axis} {values[index]:g}, which cannot be degrees "
                    f"({low} to {high}). For projected coordinates use Sites.from_xy, or columns named x and y."
                )
        east = np.where(east > 180, east - 360, east)
        lam, phi = np.radians(east), np.radians(north)
        coords = EARTH_RADIUS_KM * np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
        return cls(coords, labels, np.column_stack([east, north]), _checked_covariates(covariates, len(east)))

    @classmethod
    def from_xy(
        cls,
        xy: ArrayLike,
        names: Iterable[object] | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> "Sites":
        """Sites from Euclidean coordinates, such as projected ones.

        Args:
            xy: A row for each site, with 1 to 3 columns.
            names: A different name for each site.
            covariates: Further values for each site, by name.

        Returns:
            Sites whose distances are in the coordinates' unit.

        Examples:
            >>> float(mx.Sites.from_xy([[0, 0], [3, 4]]).distances()[0, 1])
            5.0
        """
        coords = _numbers(xy, "xy")
        coords = coords[:, None] if coords.ndim == 1 else coords
        if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
            raise InputError(f"xy needs a row for each site and 1 to 3 columns; its shape is {coords.shape}.")
        labels = _checked_names(names, len(coords))
        _require_finite(coords, labels)
        return cls(coords, labels, None, _checked_covariates(covariates, len(coords)))

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        kind = "x/y" if self.lonlat is None else "lon/lat"
        return f"Sites({len(self)} in {kind}: {list_some(self.labels)})"

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, or the positions from 0 where the sites have none."""
        return self.names or tuple(str(index) for index in range(len(self)))

    @property
    def variables(self) -> dict[str, np.ndarray]:
        """The coordinates (`lon` and `lat`, or `x`, `y` and `z`) and the covariates, by name."""
        axes, coordinates = ("xyz", self.coords) if self.lonlat is None else (("lon", "lat"), self.lonlat)
        return {**dict(zip(axes, coordinates.T, strict=False)), **self.covariates}

    @property
    def distance_unit(self) -> str:
        """The unit of distances and ranges."""
        return "coordinate units" if self.lonlat is None else "km"

    def distances(self) -> Floats:
        """The matrix of all distances."""
        from scipy.spatial.distance import cdist

        if len(self) > MAX_DENSE_SITES:
            raise InputError(f"A matrix of all distances is limited to {MAX_DENSE_SITES:,} sites; got {len(self):,}.")
        return cdist(self.coords, self.coords)

    def select(self, which: Sequence[int] | Sequence[str] | NDArray[np.generic]) -> "Sites":
        """Some of the sites.

        Args:
            which: Names (strings) or positions (integers).

        Returns:
            Those sites, in that order.

        Examples:
            >>> mx.Sites.from_xy([0.0, 1.0, 2.0], ["A", "B", "C"]).select(["C", "A"]).names
            ('C', 'A')
        """
        rows = np.asarray(which)
        if rows.dtype.kind in "UO":
            position = {name: index for index, name in enumerate(self.labels)}
            if missing := [name for name in rows if str(name) not in position]:
                raise InputError(f"No site is named {list_some(missing)}. The sites are {list_some(self.labels)}.")
            rows = np.array([position[str(name)] for name in rows])
        if rows.size == 0:
            raise InputError("No site was selected.")
        try:
            rows = np.arange(len(self))[rows]
        except IndexError as error:
            raise InputError(f"Select sites by name or by position from 0 to {len(self) - 1}: {error}") from None
        return Sites(
            self.coords[rows],
            None if self.names is None else tuple(self.names[row] for row in rows),
            None if self.lonlat is None else self.lonlat[rows],
            {name: values[rows] for name, values in self.covariates.items()},
        )

    def to_dict(self) -> dict[str, object]:
        """Plain lists, for JSON. A missing covariate becomes None."""
        place = {"xy": self.coords.tolist()} if self.lonlat is None else {"lonlat": self.lonlat.tolist()}
        covariates = {
            name: [None if value != value else value for value in values.tolist()]
            for name, values in self.covariates.items()
        }
        return {**place, "names": None if self.names is None else list(self.names), "covariates": covariates}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Sites":
        """The sites that `to_dict` described."""
        covariates = {
            name: values if any(isinstance(value, str) for value in values) else np.array(values, dtype=float)
            for name, values in saved["covariates"].items()
        }
        if "xy" in saved:
            return cls.from_xy(saved["xy"], saved["names"], covariates=covariates)
        lon, lat = np.asarray(saved["lonlat"]).T
        return cls.from_lonlat(lon, lat, saved["names"], covariates=covariates)


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None


def _label(names: tuple[str, ...] | None, index: int) -> str:
    return str(index) if names is None else repr(names[index])


def _require_finite(coords: Floats, names: tuple[str, ...] | None) -> None:
    if len(coords) == 0:
        raise InputError("There are no sites.")
    for index in np.flatnonzero(~np.isfinite(coords).all(axis=1))[:1]:
        raise InputError(f"Site {_label(names, index)} has a missing or infinite coordinate.")


def _checked_names(names: Iterable[object] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    labels = tuple(str(name).strip() for name in names)
    if len(labels) != count:
        raise InputError(f"There are {count} sites but {len(labels)} names.")
    if repeated := [name for name, times in Counter(labels).items() if times > 1]:
        raise InputError(f"Site names must differ; repeated: {list_some(repeated)}.")
    return labels


def _checked_covariates(covariates: Mapping[str, ArrayLike] | None, count: int) -> dict[str, np.ndarray]:
    columns = {} if covariates is None else {str(name): np.array(values) for name, values in covariates.items()}
    for name, values in columns.items():
        if values.shape != (count,):
            raise InputError(
                f"Covariate {name!r} needs a value for each of {count} sites; its shape is {values.shape}."
            )
    return columns


def farthest_first(coords: Floats, count: int) -> Indices:
    """So many sites, each the farthest from those before it. The first is the most central."""
    chosen = [int(np.linalg.norm(coords - coords.mean(axis=0), axis=1).argmin())]
    distance = np.full(len(coords), np.inf)
    while len(chosen) < min(count, len(coords)):
        distance = np.minimum(distance, np.linalg.norm(coords - coords[chosen[-1]], axis=1))
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return np.array(chosen)
