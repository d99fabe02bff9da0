"""The true longitudes and latitudes of a grid about a rotated pole, as regional climate models use."""

from dataclasses import replace

import numpy as np

from maxid_jax.errors import InputError
from maxid_jax.frames.dimensions import Dimensions

_AXES = (("grid_longitude", "rlon"), ("grid_latitude", "rlat"))


def true_degrees(layout: Dimensions) -> Dimensions:
    """With the coordinates `lon` and `lat`, by the CF grid mapping; unchanged if the grid is not a rotated one."""
    from scipy.spatial.transform import Rotation

    variables = layout.data.variables
    axes = [
        next(
            (key for key, one in variables.items() if one.attrs.get("standard_name") == standard or key == usual), None
        )
        for standard, usual in _AXES
    ]
    if None in axes:
        return layout
    pole = next((one.attrs for one in variables.values() if "grid_north_pole_latitude" in one.attrs), {})
    if "grid_north_pole_longitude" not in pole:
        raise InputError(
            f"{layout.name} is on a rotated grid, but lacks the grid_mapping that gives its pole. Give the file or "
            "the whole Dataset, or open it with decode_coords='all'."
        )
    lon, lat = (np.radians(layout.on_sites(key)) for key in axes)
    angles = [
        180 - float(pole.get("north_pole_grid_longitude", 0)),
        90 - float(pole["grid_north_pole_latitude"]),
        float(pole["grid_north_pole_longitude"]),
    ]
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = Rotation.from_euler("zyz", angles, degrees=True).apply(points).T
    degrees = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    degrees = degrees.reshape(2, *(layout.data.sizes[one] for one in layout.space))
    data = layout.data.assign_coords(lon=(layout.space, degrees[0]), lat=(layout.space, degrees[1]))
    return replace(layout, data=data, east="lon", north="lat")
