import math
import re

import numpy as np
import pytest
import ufl
from basix.ufl import element
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.formula.parser import MAX_DEPTH, MAX_LENGTH, Formula

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
X = ufl.SpatialCoordinate(ufl.Mesh(element("Lagrange", "tetrahedron", 1, shape=(3,))))
POINT = {"x": 0.3137, "y": 0.7219, "t": 0.5573}
GRID = {
    "x": np.linspace(0.013, 0.987, 7)[:, None, None],
    "y": np.linspace(0.021, 0.973, 5)[:, None],
    "t": np.linspace(0.017, 0.991, 6),
}


def through_ufl(formula, x, y, t):
    return float(formula.ufl(x=X[0], y=X[1], t=X[2])((x, y, t)))


def added_up(terms, *, t, **space):
    with np.errstate(invalid="ignore"):
        return sum(shape(**space) * weight(t=t) for shape, weight in terms)


def formulas(*patterns):
    def extend(inner):
        return st.builds(str.format, st.sampled_from(patterns), inner, inner, inner)

    leaves = ["x", "y", "t", "t", "2", "0.5", "(x - t)", "(x*t)", "(t > 0.4)", "(y < 0.6)"]
    return extend(st.recursive(st.sampled_from(leaves), extend, max_leaves=6)).map(Formula)


SEPARABLE = (
    *("({} + {})", "({} - {})", "({} * {})", "(-{})", "({})^2", "({} / (1 + t))", "abs({})"),
    *("sin({})", "cos({})", "exp(-{})", "({} and {})", "({} or {})", "(not {})"),
    *("where(t < 0.7, {}, {})", "where(x > 0.2 and t > 0.3, {}, {})", "where({}, {}, {})"),
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1 + 2 * 0.3137**2),
        ("-x^2", -(0.3137**2)),
        ("2^3^2 * 2**-1", 256),
        (" 1e-3 +\n\t.5 ", 0.501),
        ("pi*e/+x", math.pi * math.e / 0.3137),
        ("(0 < x < y <= 1) + (x < y < t)", 1),
        ("(x < y) + (x >= 0) - (x == y) + (x != y)", 3),
        ("(x and 2) + (0 or y) + (not x) + (not x > y)", 3),
        ("where(x > 0.5, log(-x), 7) + where(x, 1, 2)", 8),
        ("SIN(x) + Cos(y) + tan(t)", math.sin(0.3137) + math.cos(0.7219) + math.tan(0.5573)),
        ("asin(x) - arccos(y)*atan(t)", math.asin(0.3137) - math.acos(0.7219) * math.atan(0.5573)),
        ("arctan2(y, -x)", math.atan2(0.7219, -0.3137)),
        ("sinh(x) - cosh(y)*tanh(t)", math.sinh(0.3137) - math.cosh(0.7219) * math.tanh(0.5573)),
        ("ln(exp(x)) + log(e^y) + log10(10^t)", 0.3137 + 0.7219 + 0.5573),
        ("sqrt(abs(-x)) * sign(-y)", -math.sqrt(0.3137)),
        ("min(t, y, x) - max(x, y)", 0.3137 - 0.7219),
        ("hypot(x, y, t) + erf(x)", math.hypot(0.3137, 0.7219, 0.5573) + math.erf(0.3137)),
    ],
)
def test_values_in_numpy_and_ufl(text, expected):
    formula = Formula(text)
    assert formula(**POINT) == pytest.approx(expected, rel=1e-13)
    assert through_ufl(formula, **POINT) == pytest.approx(expected, rel=1e-13)
    assert float(formula.ufl(**POINT)) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("floor(-x)", -3), ("ceil(x)", 3), ("-x % 2", 1.5), ("erfc(4*x)", math.erfc(10))],
)
def test_functions_that_ufl_lacks(text, expected):
    formula = Formula(text)
    assert formula(x=2.5) == pytest.approx(expected, rel=1e-13, abs=0)
    assert not formula.has_ufl
    with pytest.raises(InputError, match="cannot be used here"):
        formula.ufl(x=X[0])


@pytest.mark.filterwarnings("error")
def test_evaluation_broadcasts_in_float64_without_warnings():
    formula = Formula("u / x", names=("x", "y", "u"))
    assert formula.uses == {"x", "u"}
    np.testing.assert_equal(formula(u=[[1], [0]], x=[2, 0], y=1), [[0.5, np.inf], [0, np.nan]])
    assert Formula("x > 0")(x=[1]).dtype == np.float64
    assert Formula("2*pi")(x=np.ones(3)).shape == ()
    with pytest.raises(InputError, match="u has no value"):
        formula(x=1)


def test_ufl_with_a_number_for_the_time():
    assert float(Formula("where(t > 0, x/t, 3)").ufl(x=X[0], t=0)) == 3
    with pytest.raises(InputError, match="undefined"):
        Formula("x*log(t)").ufl(x=X[0], t=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" ", "empty"),
        ("sqr(x)", "unknown function 'sqr'; did you mean 'sqrt'?"),
        ("X + 1", "unknown name 'X'; did you mean 'x'?"),
        ("u", "unknown name 'u'; known are x, y, z, t, pi, e"),
        ("sin", "is a function"),
        ("x(1 - x)", "write x*(...)"),
        ("where(x, 1)", "takes 3 arguments, not 2"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        (" x^2^2 + * 3", "position 10"),
        ("2x", "operator such as * missing"),
        ("sin(x", "never closed at position 4"),
        ("x > 0 & y > 0", "position 7 is not allowed; write 'and'"),
        ("0,5", "decimals take a point"),
        ("1 if x else 2", "write where("),
        ("x.real", "'x.real' is not allowed"),
        ("x // 2", "not allowed"),
        ("0 < x is y", "not allowed"),
        ("2j", "not allowed"),
        ("__import__('os')", "not allowed"),
        ("exit()", "unknown function"),
        ("x + 1/0", "(1 / 0) is not a finite number"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("9**9**9**9", "exponent"),
        ("x" + " " * MAX_LENGTH, "characters"),
        ("-" * MAX_DEPTH + "x", "nested"),
        ("-" * 3999 + "x", "nested"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("max(" + "x," * 1500 + "x)", "nested"),
        ("(0<" * 40 + "x" + "<1)" * 40, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Formula(text)


WORDS = "x t 1 0 9e99 . , ( ) ( ) + - * ** ^ % < == = ! and not if in for lambda sin max where"


@settings(seeded, max_examples=500)
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS.split()), max_size=9).map(" ".join))
def test_garbage_is_refused_or_works(text):
    try:
        formula = Formula(text)
    except InputError:
        return
    assert formula(x=0.5, y=0.5, z=0.5, t=0.5).shape == ()
    formula.separate()


@seeded
@given(formulas(*SEPARABLE, "min({}, {})", "max({}, {})", "tanh({})", "({} < {} + 0.123)"))
def test_numpy_and_ufl_agree(formula):
    assert through_ufl(formula, **POINT) == pytest.approx(formula(**POINT), rel=1e-10)


@seeded
@given(formulas(*SEPARABLE))
def test_a_split_reproduces_the_formula(formula):
    terms = formula.separate(x=(0, 1), y=(0, 1), t=(0, 1))
    assume(terms is not None)
    assert all("t" not in shape.uses and weight.uses <= {"t"} for shape, weight in terms)
    np.testing.assert_allclose(added_up(terms, **GRID) - formula(**GRID), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("sin(t)", 1),
        ("(x^2 + exp(x*y)) * exp(-t)", 1),
        ("x*t + 2*y*t - t/3", 1),
        ("x*t + x*sin(t) + 2*y*t + 2*y*sin(t)", 1),
        ("x*t - t*x", 1),
        ("x + t + y + 1", 2),
        ("(x + y + t)^3", 4),
        ("y / (t + x*t)", 1),
        ("(x*t)^1.5 + sqrt(4*y*t)", 2),
        ("(x*t + t)^40", 1),
        ("exp(x - 2*t + y) + 2^(x + t)", 2),
        ("t*exp(10*x)", 1),
        ("sin(2*pi*(x - t)) + cos(2*pi*(x - t))", 2),
        ("where(t < 0.5, x, y*t)", 2),
        ("where(x > 0.5, t*sqrt(x - 0.5), 0)", 1),
        ("0.2 < x < 0.6 and t < 0.5 and y > 0.1", 1),
        ("where(x < 0.5 or t > 0.5, 2, y)", 3),
    ],
)
def test_splits_are_short(text, count):
    formula = Formula(text)
    terms = formula.separate()
    assert len(terms) == count
    np.testing.assert_allclose(added_up(terms, **GRID), formula(**GRID), rtol=1e-12, atol=1e-13)


def test_a_steady_formula_is_its_own_shape():
    formula = Formula("floor(x)")
    [(shape, weight)] = formula.separate()
    assert shape is formula
    assert weight() == 1


@pytest.mark.parametrize(
    "text",
    [
        "sin(x*t)",
        "x < t",
        "1/(x + t)",
        "exp(-(x - t)^2)",
        "(x + t)^40",
        " + ".join(f"sin({n}*x)*cos({n}*t)" for n in range(1, 40)),
        "exp(1000*(x - t))",
        "(x - t)^20",
        "((x + 1e8) - (t + 1e8))^2",
        "where(t > 1e3, 1/x, 1)",
    ],
    ids=lambda text: text[:30],
)
def test_no_split_rather_than_a_long_or_inaccurate_one(text):
    assert Formula(text).separate() is None


def test_the_bounds_decide_whether_a_split_is_safe():
    assert Formula("exp(x - t)").separate(x=(0, 2000), t=(0, 2000)) is None
    assert Formula("(x - t)^2").separate(x=(1e6, 1e6 + 1), t=(1e6, 1e6 + 1)) is None
    assert len(Formula("exp(20*(x - t))").separate(x=(0, 1), t=(0, 1))) == 1
