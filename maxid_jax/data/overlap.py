"""Groups of sites that were never observed together, whose joint extremes the data cannot show."""

from collections.abc import Sequence

import numpy as np

from maxid_jax.arrays import Flags, Indices
from maxid_jax.errors import list_some
from maxid_jax.notes import Note

# Two sites with fewer rows in common tell next to nothing of their dependence.
_FEWEST_COMMON_ROWS = 5
# Of the different patterns of gaps, only the commonest are compared.
_MOST_PATTERNS = 2000
# Stations open and close in every network. Groups that some long records bridge matter from this share of all pairs.
_LARGE_SHARE = 0.25


def separate_groups(present: Flags) -> list[Indices]:
    """The groups of columns that have next to no rows in common, the largest first; none if there is just one."""
    if present.all(axis=1).sum() >= min(_FEWEST_COMMON_ROWS, len(present)):
        return []
    from scipy.sparse.csgraph import connected_components

    packed = np.packbits(present, axis=0)
    _, first, pattern, counts = np.unique(packed, axis=1, return_index=True, return_inverse=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    kept = kept[present[:, first[kept]].any(axis=0)]
    seen = present[:, first[kept]].astype(np.float32)
    common, sizes = seen.T @ seen, seen.sum(axis=0)
    together = common >= np.minimum(np.minimum.outer(sizes, sizes), _FEWEST_COMMON_ROWS)
    pairs_apart, sites = counts[kept] @ ~together @ counts[kept], counts[kept].sum()
    if pairs_apart >= _LARGE_SHARE * sites * (sites - 1):
        bridges = together.all(axis=0)
        kept, together = kept[~bridges], together[np.ix_(~bridges, ~bridges)]
    count, group = connected_components(together, directed=False)
    groups = [np.flatnonzero(np.isin(pattern.ravel(), kept[group == one])) for one in range(count)]
    return sorted(groups, key=lambda members: (-len(members), members[0])) if count > 1 else []


def overlap_note(present: Flags, labels: Sequence[str]) -> Note | None:
    """A warning that names the `separate_groups`, if there are any."""
    if not (groups := separate_groups(present)):
        return None
    named = [f"({list_some((labels[site] for site in group), 12)})" for group in groups]
    shared = (np.sum([present[:, group].any(axis=1) for group in groups], axis=0) > 1).any()
    text = (
        f"These {len(groups)} groups of sites were {'almost ' * bool(shared)}never observed together: "
        f"{list_some(named, 4)}. A joint risk across groups rests on the model's decay with distance alone. The data "
        "can neither show it nor check it, and its interval may be far too narrow. Analyse each group by itself, or "
        "add records that overlap."
    )
    return Note("never_together", text)
