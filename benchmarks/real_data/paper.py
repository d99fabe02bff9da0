"""Our fits beside the paper's table, cell by cell: `python -m benchmarks.real_data.paper FOLDER RESULTS`.

FOLDER holds the authors' files, and RESULTS is the output of `maxid run configs/paper.toml --data-dir FOLDER`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import maxid_jax as mx

PRINTED = pd.read_csv(Path(__file__).parents[2] / "configs/paper_table.csv", index_col=["block", "model"])
SPECTRAL = ("general", "parsimonious", "extremal_t", "schlather")
SYMBOLS = {"alpha": "α", "beta": "β", "df": "df", "c": "c"}


def printed_values(block: str, model: str) -> dict[str, float]:
    """The paper's estimates. For the spectral models it prints the exponential of the smoothness."""
    row = PRINTED.loc[block, model]
    smoothness = np.log(row["smoothness"]) if model in SPECTRAL else row["smoothness"]
    return {**row[list(SYMBOLS)].dropna(), "range": np.exp(row["log_range"]), "smoothness": smoothness}


def shortfall(fit: mx.Fit, block: str) -> float:
    """How far the likelihood at the paper's estimates lies below our maximum; NaN where it does not exist."""
    try:
        model = fit.model.replace(**printed_values(block, fit.label))
        return fit.loglik - float(mx.pairwise_loglik(model, fit.data.u, fit.sites, cutoff=100))
    except mx.InputError:
        return np.nan


def fits_table(results: Path, block: str) -> str:
    fits = sorted(map(mx.load, (results / "fits").glob(f"{block}-*.json")), key=lambda fit: fit.clic_star)
    ranks = PRINTED.loc[block, "clic_star"].rank().astype(int)
    lines = [
        "| model | rank | CLIC* | own parameters | log range | smoothness | shortfall |",
        "|---|---|---|---|---|---|--:|",
    ]
    for rank, fit in enumerate(fits, 1):
        ours, theirs = fit.params, printed_values(block, fit.label)
        cells = [
            f"`{fit.label}`" + " (not converged)" * (not fit.converged),
            f"{rank} ({ranks[fit.label]})",
            f"{fit.clic_star:.1f} ({PRINTED.at[(block, fit.label), 'clic_star']:.1f})",
            ", ".join(f"{sign} {ours[name]:.3g} ({theirs[name]:g})" for name, sign in SYMBOLS.items() if name in ours),
            f"{np.log(ours['range']):.2f} ({np.log(theirs['range']):.2f})",
            f"{ours['smoothness']:.2f} ({theirs['smoothness']:.2f})",
            f"{shortfall(fit, block):.1f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([f"### {block.title()}: {fits[0].n_replicates:,} maxima\n", *lines, ""])


def uniform_differences(folder: Path) -> pd.DataFrame:
    """Our multi-scale margins against the authors' uniform values, at each site's quartiles and 95% point.

    Their files have no dates, and their blocks are cut otherwise. Each of their days is also set against ours.
    """
    gusts, rows = mx.read_table(folder / "gusts.csv"), {}
    margins = mx.fit_multiscale_margins(gusts, months="10-3")
    for block in ("daily", "weekly", "monthly", "yearly"):
        ours = margins.for_block(block).to_uniform(mx.block_maxima(gusts, block, months="10-3"))
        theirs = pd.read_csv(folder / f"uniform_{block}.csv")[ours.columns]
        shares = [0.25, 0.5, 0.75, 0.95]
        gaps = np.abs(ours.quantile(shares) - theirs.quantile(shares)).to_numpy()
        rows[block] = {"ours": len(ours), "theirs": len(theirs), "mean": gaps.mean(), "largest": gaps.max()}
        if block == "daily":
            _, same_day = KDTree(ours).query(theirs)
            gaps = np.abs(ours.to_numpy()[same_day] - theirs.to_numpy())
            rows[block]["days in order"] = (np.diff(same_day) > 0).mean()
            rows[block] |= {"mean by row": np.nanmean(gaps), "largest by row": np.nanmax(gaps)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    for size in ("daily", "weekly", "monthly", "yearly"):
        print(fits_table(Path(sys.argv[2]), size))
    print(uniform_differences(Path(sys.argv[1])).to_string(float_format="{:.3g}".format))
