"""Trying whether the dependence between sites changes with the climate."""

from dataclasses import replace

from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, list_some
from maxid_jax.hypotheses.change import change_test
from maxid_jax.inference.fitting import with_changing_range
from maxid_jax.notes import Note, joined
from maxid_jax.selection.result import Selection

_LEVEL = 0.05


def with_change_if_shown(choice: Selection, record: Record) -> Selection:
    """If a test at the 5% level finds a change with the record's covariates, or else with time, the models follow it.

    Either way the selection gains a note of the kind "change" that says what was found.
    """
    if choice.model.changes_in_time:
        return choice
    covariates = record.time_covariates
    names = ["time"] if covariates is None else list(map(str, covariates.columns))
    try:
        test = change_test(choice, names, time_covariates=covariates)
        if test.p_value > _LEVEL:
            return _noted(choice, Note("change", f"{test.sentence} It is taken not to change."))
        # Candidates without weight serve too: as rival families, and in the fit in time.
        fits = {
            label: with_changing_range(fit, names, covariates) for label, fit in choice.fits.items() if fit.converged
        }
    except InputError as reason:
        text = f"The dependence is taken not to change, as a change with {list_some(names)} could not be tried."
        return _noted(choice, joined("change_untested", text, *reason.args))
    if failed := [one.fit.label for one in choice.members if not fits[one.fit.label].converged]:
        text = f"{test.sentence} The risks do not allow for that, as the fit of {list_some(failed)} did not converge."
        return _noted(choice, Note("change_not_fitted", text))
    return _noted(choice._with_fits(fits), Note("change", f"{test.sentence} The models follow that change."))


def _noted(choice: Selection, note: Note) -> Selection:
    return replace(choice, notes=(*choice.notes, note))
