"""The report's part on how the risk differs between two times."""

from functools import partial

import pandas as pd

from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.errors import InputError
from maxid_jax.plots.marginal import return_level_table
from maxid_jax.risk.draws import Source
from maxid_jax.risk.ratios import probability_ratio
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.report.dependence import described, joint_sites


def change_part(context: Context, block: BlockData, source: "Source | None") -> ReportSection:
    """`source` gives the dependence of the joint events."""
    config, margins = context.config, block.margins
    if margins is None or config.report.compare_times is None:
        raise InputError("It needs fitted margins and compare_times.")
    (first, second), period = config.report.compare_times, min(config.report.periods)
    per_year = None if margins.blocks_per_year else block.per_year
    levels = return_level_table(margins, period, time=first, blocks_per_year=per_year).set_index("site")["level"]
    ratio = partial(probability_ratio, times=(first, second), seed=config.seed)
    text = (
        f"Each site's level is its return level for {period:g} {'years' if block.per_year else 'blocks'} at time "
        f"{first:g}. The tables give the chance of passing it in one {block.unit} then (first) and at time {second:g} "
        "(second), and their ratio with its 95% interval. The dependence between sites is taken not to change."
    )
    single = ratio(margins, level=levels).assign(level=levels).reset_index()
    tables = context.table(f"{block.name}-ratios", "At each site", single)
    if source is not None:
        names = joint_sites(context, block)
        sites = block.data.sites.select(names)
        joint = [
            ratio(source, sites, level=levels[names], at_least=count, margins=margins)
            for count in config.report.at_least or [1]
        ]
        caption = f"At so many or more of {described(names, block)}"
        tables |= context.table(f"{block.name}-joint-ratios", caption, pd.concat(joint).reset_index())
    return ReportSection("The change in risk", [text], tables)
