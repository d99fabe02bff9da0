"""What a benchmark case is."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import maxid_jax as mx

CUTOFF = 100


@dataclass(frozen=True)
class Case:
    """`run` is called once to compile, and then timed `repeats` times. JAX arrays that it returns are waited for."""

    name: str
    run: Callable[[], object]
    target: float | None = None  # at most this many Y
    repeats: int = 3
    warm_up: Callable[[], object] | None = None  # a cheaper call that compiles the same code


@dataclass(frozen=True)
class Gusts:
    """The folder of real gusts."""

    folder: Path

    @property
    def sites(self) -> mx.Sites:
        return mx.read_sites(self.folder / "stations.csv")

    def uniform(self, block: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"uniform_{block}.csv")
