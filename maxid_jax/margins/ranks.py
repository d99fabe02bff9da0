"""The transform to the uniform scale that assumes no law."""

import numpy as np

from maxid_jax.frames import as_frame
from maxid_jax.margins.piles.detection import marked, piled_sites
from maxid_jax.margins.tables import InKind, are_minima, in_kind, labels_of, require_samples
from maxid_jax.spatial.matching import column_names


def rank_transform(data: InKind, *, minima: bool | None = None) -> InKind:
    """Each value's rank at its site over n + 1, n being the site's number of values.

    Ties share their average rank and NaN stays NaN. Fits and tests censor a pile at a site's lowest value.

    Args:
        data: Replicates by sites.
        minima: Whether low values are the extremes, and so get the ranks near 1.

    Returns:
        Uniform data: a DataFrame for a DataFrame, and an array for an array.

    Examples:
        >>> mx.rank_transform(np.array([3.0, 9.0, 5.0]))
        array([0.25, 0.75, 0.5 ])
    """
    frame = as_frame(data)
    require_samples(frame.to_numpy(), labels_of(column_names(frame), frame.shape[1]), fewest=2)
    upright, size = -frame if are_minima(data, minima) else frame, frame.count().to_numpy() + 1
    u, values = in_kind(upright.rank().to_numpy() / size, frame, data), upright.to_numpy()
    marked(u, piled_sites(values) * ((values == np.nanmin(values, axis=0)).sum(axis=0) + 0.5) / size)
    return u
