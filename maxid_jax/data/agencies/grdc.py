"""The station files of the Global Runoff Data Centre (GRDC), which name their station only above the header."""

import re

from maxid_jax.data.agencies.description import Agency, Mark, Series, chosen_column, stated_site
from maxid_jax.data.options import Options
from maxid_jax.data.text.columns import Columns


def _number(table: Columns) -> str | None:
    lines = (re.match(r"#? *GRDC-No\.?: *(\d+)", " ".join(row)) for row in table.preamble)
    return next((found[1] for found in lines if found), None)


def _series(table: Columns, options: Options) -> Series:
    among = [at for at, key in enumerate(table.keys) if key in ("value", "original", "calculated")]
    value, date, flag = chosen_column(table, among, options), table.with_role("date")[0], table.find("flag")
    legend = " ".join(" ".join(row) for row in table.preamble)
    monthly = "MONTHLY" in legend
    if monthly:
        table = table.rewritten(date, lambda text: re.sub(r"-00$", "-01", text))
    # In monthly files the flag is a share of days instead.
    marks = [] if flag is None or monthly else [Mark(table.where(flag, "99".__eq__))]
    variable = f"{'monthly' if monthly else 'daily'} {'water level' if 'WATER LEVEL (' in legend else 'discharge'}"
    return Series(table, str(_number(table)), {"date": date}, value, variable, (-999,), marks)


def _stations(table: Columns) -> Columns | None:
    sites = stated_site(table)
    return sites and sites.with_texts(0, [str(_number(table))])


AGENCY = Agency("GRDC", lambda table: "date" in table.roles and _number(table) is not None, _series, _stations)
