"""A formula may come from a stranger's file, so it can do nothing but bounded arithmetic."""

import builtins
import contextlib
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.margins.surface.formulas import Basis, ParsedFormula

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"x": RNG.uniform(1, 3, 12), "y": RNG.normal(size=12), "sea level": RNG.uniform(size=12), "g": list("abc") * 4}
).assign(site=list("abcdefghijkl"))


def matrix(text, table=TABLE, new=None):
    basis = Basis.of(ParsedFormula.of("loc", text, list(table)), table)
    return basis.columns, basis.matrix(table if new is None else new)


@pytest.mark.parametrize(
    "text",
    [
        "~ 1",
        "~ 0 + x * y",
        "x + `sea level`",
        "~ log(x) + I(`sea level` ** 2) + {x / 2 - y}",
        "~ poly(x, 3) + center(y) + scale(np.sqrt(x), ddof=0)",
        "~ bs(x, df=5) + cr(y, df=3) + cc(`sea level`, df=3)",
        "~ bs(x, knots=[1.8, 2.2], degree=2):g",
        "~ C(g, levels=['c', 'b', 'a']) + C(x > 2)",
        "~ np.where((x > 2) & ~(g == 'a'), 1, 0) + np.sin(2 * np.pi * y) + np.maximum(y, -0.1)",
        "~ (x + y + g) ** 2 - x:y",
        "~ center(center(x) ** 2) + I(g == 'a')",
    ],
)
def test_formulas_mean_what_they_mean_to_formulaic(text):
    new = TABLE.iloc[[7, 2, 3]]
    spec = formulaic.Formula(text).get_model_matrix(TABLE, context={}, output="numpy").model_spec
    columns, found = matrix(text, new=new)
    assert columns == tuple(spec.column_names)
    np.testing.assert_allclose(found, np.asarray(spec.get_model_matrix(new, context={}), dtype=float), rtol=1e-13)


def test_a_saved_formula_cannot_write_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mx.InputError):
        mx.load(Path(__file__).parent / "samples" / "formula-writes-a-file.json")
    assert list(tmp_path.iterdir()) == []


PIECES = ["`", "'", '"', "\\", "(", ")", "[", "]", "{", "}", ",", " ", "~", "+", "|", "#", "\n", "x", "1", "."]
PIECES += ["I(", "center(", "poly(", "C(", "np.", "f'{", "'''", "tripwire()", "tripwire", "lambda: ", "'`'"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)
FRAMES = ["~ {}", "~ I({})", "~ I(['`', {}, '`'])", "~ C(x, ['`', {}, '`'])", "center({}) ~ x", "~ center(`{}`)"]


@settings(max_examples=400)
@given(st.sampled_from(FRAMES), TEXTS, TEXTS)
@example("center({}) ~ x", "", "")
@example("~ I(['`', {}, '`'])", "", "")
@example("~ center(`{}`)", '"]+', '+["')
def test_no_formula_or_covariate_name_is_ever_run(frame, before, after):
    inner, run = f"{before}tripwire(){after}", []
    table = TABLE.assign(**{inner: TABLE["x"], f"', {inner}, '": TABLE["y"]})
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(mx.InputError):
        patch.setattr(builtins, "tripwire", lambda: run.append("tripwire"), raising=False)
        patch.setattr(builtins, "eval", lambda *given: run.append(given))
        matrix(frame.format(inner), table)
    assert run == []


@pytest.mark.parametrize(
    "text",
    [
        "~ I(x + 9 ** 9 ** 9 ** 9)",
        "~ I(x + ((((9 ** 64) ** 64) ** 64) ** 64) ** 64)",
        "~ I(x + (1 << 10 ** 12))",
        "~ I([1] * 10 ** 12)",
        "~ I(g * 10 ** 12)",
        "~ I('%1000000000000d' % 1)",
        "~ poly(x, 10 ** 9)",
        "~ bs(x, df=10 ** 9)",
        "~ (x + y + g) ** 1000",
        "~ " + " * ".join(f"I(x + {k})" for k in range(40)),
        "~ " + ":".join(f"C(x + {k})" for k in range(12)),
        "~ " + "(" * 5000 + "x" + ")" * 5000 + " + I(" + "-" * 5000 + "x)",
        "~ center(x, _state=1)",
    ],
    ids=lambda text: text[:30],
)
def test_formulas_that_would_exhaust_the_machine_are_refused(text):
    with pytest.raises(mx.InputError):
        matrix(text)
