import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from maxid_jax.numerics import quick
from maxid_jax.numerics.radial import Student
from maxid_jax.numerics.roots import solve_decreasing
from maxid_jax.numerics.special import exprel, scaled_normal_tail
from maxid_jax.numerics.splines import Axis
from maxid_jax.numerics.tables import Table, as_function_of, with_derivative_columns
from maxid_jax.numerics.taylor import derivatives, stacked_partials


@given(st.floats(1e-300, 1e300))
def test_quick_logs_are_exact_to_rounding(x):
    assert float(quick.log(jnp.asarray(x))) == pytest.approx(np.log(x), rel=2e-15, abs=0)
    assert float(quick.log1p(jnp.asarray(x))) == pytest.approx(np.log1p(x), rel=2e-15, abs=0)


def test_quick_angle_is_exact_to_rounding_all_round_the_circle():
    rng = np.random.default_rng(0)
    turns = np.concatenate([np.linspace(-np.pi, np.pi, 4001), np.pi / 8 * np.arange(-8, 9)])
    scattered = rng.normal(size=(2, 2000)) * 10 ** rng.uniform(-30, 30, (2, 2000))
    on_axes = [[0.0, 0.0, -0.0, 2.0, -2.0, 2.0], [3.0, -3.0, -3.0, 0.0, 0.0, -0.0]]
    y, x = np.concatenate([[np.sin(turns), np.cos(turns)], scattered, on_axes], axis=1)
    np.testing.assert_allclose(jax.jit(quick.angle)(y, x), np.arctan2(y, x), rtol=1e-15, atol=0)


def test_quick_log_gives_nan_outside_its_domain():
    assert np.isnan(quick.log(jnp.array([0.0, -1.0, np.inf, np.nan]))).all()


@pytest.mark.parametrize("x", [0.0, 1e-9, -0.0199, 0.0201, 3.0])
def test_exprel_and_its_derivatives(x):
    got = jax.jit(derivatives, static_argnums=(0, 2))(exprel, jnp.array([x]), 2)
    expected = [float(mpmath.quad(lambda t, n=n: t**n * mpmath.exp(x * t), [0, 1])) for n in range(3)]
    np.testing.assert_allclose([value.item() for value in got], expected, rtol=1e-10)


def test_scaled_normal_tail():
    x = np.array([0.0, 3.0, 24.9, 25.1, 1e8])
    np.testing.assert_allclose(scaled_normal_tail(x), special.erfcx(x / np.sqrt(2)) / 2, rtol=1e-12)


@pytest.mark.parametrize("df", [0.5, 1.0, 7.3, 300.0])
def test_student_tail_and_quantile(df):
    z = np.array([0.0, 0.4, 3.0, 12.0])
    expected = stats.t.logsf(z, df)
    log_tail, back = jax.jit(lambda law, p: (law.log_tail(z), law.tail_quantile(p)))(Student(df), expected)
    np.testing.assert_allclose(log_tail, expected, rtol=1e-10)
    np.testing.assert_allclose(back, z, rtol=1e-9, atol=1e-10)


def test_student_tail_has_exact_derivatives_in_df():
    def expected(df):
        return mpmath.log(mpmath.betainc(df / 2, 0.5, 0, df / (df + 6.25), regularized=True) / 2)

    got = jax.jit(lambda df: derivatives(lambda at: Student(at[0]).log_tail(jnp.asarray(2.5)), df, 2))(jnp.array([3.0]))
    np.testing.assert_allclose([value.item() for value in got], [float(v) for v in mpmath.diffs(expected, 3, 2)], 1e-9)


def test_a_root_has_implicit_derivatives_and_a_missing_one_is_nan():
    def root(a, target=-2.0):
        return solve_decreasing(lambda a, t: (-a * jnp.exp(t), -a * jnp.exp(t)), a, jnp.asarray(target))

    assert root(3.0) == pytest.approx(np.log(2 / 3))
    assert jax.jit(jax.hessian(root))(3.0) == pytest.approx(1 / 9)
    assert np.isnan(root(3.0, 1.0))


def test_a_table_gives_values_and_mixed_derivatives_and_is_nan_outside():
    rows, columns = Axis(0.0, 1.0, 16, 40), Axis(-1.0, 2.0, 24, 80)

    def exact(at):
        return jnp.sin(at[0] * at[1] + at[2] ** 2)

    def tabulate(a):
        return Table.through([exact([a[0], rows.points[:, None], columns.points])], rows, columns)

    @jax.jit
    def read(point):
        prepared = with_derivative_columns(stacked_partials(tabulate, point[:1], 2), 1, 2)
        return derivatives(lambda at: as_function_of(prepared, (at[0],), 2)(at[1:2], at[2:])[0, 0], point, 2)

    point = jnp.array([1.5, 0.37, 1.21])
    for got, expected in zip(
        read(point), [exact(point), jax.grad(exact)(point), jax.hessian(exact)(point)], strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=1e-6)
    assert np.isnan(read(point.at[2].set(2.01))[0])
