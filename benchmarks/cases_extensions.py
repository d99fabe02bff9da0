"""The models beyond the paper, on the daily gusts."""

import maxid_jax as mx
from benchmarks.harness import CUTOFF, Case, Gusts


def cases(gusts: Gusts) -> list[Case]:
    u, sites = gusts.uniform("daily"), gusts.sites

    def case(model: str, target: float | None, repeats: int) -> Case:
        def run() -> None:
            if not mx.fit(model, u, sites, cutoff=CUTOFF).converged:
                raise RuntimeError(f"The fit of {model} did not converge, so its time does not count.")

        return Case(
            f"fit of {model}, daily gusts",
            run,
            target=target,
            repeats=repeats,
            warm_up=lambda: mx.fit(model, u.iloc[::16], sites, cutoff=CUTOFF),
        )

    return [case("magnitude_dependent", 300, 1), case("brown_resnick", None, 3)]
