"""Earlier spellings of `propagate_margins`."""

from dataclasses import replace

from maxid_jax.data.record import Record
from maxid_jax.frames import Table
from maxid_jax.inference.calibration import calibrated
from maxid_jax.inference.margins.propagation import propagate_margins
from maxid_jax.inference.observations import Provenance
from maxid_jax.inference.result import Fit
from maxid_jax.margins.result import Margins


def carry_ranks(fit: Fit, *, choose_lags: bool = False) -> Fit:
    return calibrated(propagate_margins(fit, choose_lags=choose_lags))


def carry_margins(fit: Fit, maxima: Table, margins: Margins, *, choose_lags: bool = False) -> Fit:
    data = replace(fit.data, source=Provenance(Record.of(maxima, fit.sites), margins))
    return carry_ranks(replace(fit, data=data), choose_lags=choose_lags)
