from types import SimpleNamespace

import maxid_jax as mx
from maxid_jax.notes import Note
from maxid_jax.simulation.sources import Member, ModelSet


def apart_or_together(sites):
    """A source that failed its check. Its sites are independent with weight 0.75, and else nearly equal."""
    apart, together = (mx.make_model("gaussian_copula", range=reach) for reach in (1e-4, 1e5))
    choice = SimpleNamespace(notes=(Note("failed_check", "The check failed."),))
    return ModelSet((Member("apart", 0.75, apart), Member("together", 0.25, together)), sites, choice=choice)
