"""The formula language: its values, its messages and its bounds."""

import math
import pickle

import numpy as np
import pytest
from fuzzing import fuzz, texts_like
from hypothesis import given, settings
from hypothesis import strategies as st

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.io.operations import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
repeatable = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def value(text, x=2.0, y=3.0):
    return Formula(text, ("x", "y"))({"x": x, "y": y})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x - 2*y", -3),
        ("-x^2", -4),
        ("x**y**x", 512),
        ("x^-1*y", 1.5),
        ("x^-y^2", 2**-9),
        ("12/x/y", 2),
        ("-7 % y", 2),
        ("1 < x < y", 1),
        ("y > x > 1 > 0 == 1", 0),
        ("(x < y) + (x < y)", 2),
        ("-(x < y)", -1),
        ("x > 1 & y > 5 | x == 2", 1),
        ("not x > y and y", 1),
        ("1 or 0 and 0", 1),
        ("where(x - 2, 1/0, 5)", 5),
        ("min(y, x, 7) + MAX(x, y)", 5),
        ("clip(y, 0, x) + pow(x, 3) + mod(7, y)", 11),
        ("round(2.5) + ln(e) + hypot(y, 4)", 8),
        ("2\u00a0×\u202fπ − 1e−1", 2 * math.pi - 0.1),
        ("Sin(PI/X) AND x ≤ y", 1),
        (".5 + 5. + 1E+1", 15.5),
        ("9**9**9", math.inf),
        ("0^-1", math.inf),
        ("(-8)^(1/3)", math.nan),
        ("log(-x)", math.nan),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text), expected, rtol=1e-15)


@pytest.mark.parametrize("name", [n for n in FUNCTIONS if hasattr(math, n.replace("arc", "a"))])
def test_functions_agree_with_the_math_module(name):
    arguments = [1.3 if name.endswith("cosh") else 0.3, 0.7][: FUNCTIONS[name].fewest]
    expected = getattr(math, name.replace("arc", "a"))(*arguments)
    variable = value(f"{name}({', '.join('xy'[: len(arguments)])})", *arguments)
    folded = value(f"{name}({', '.join(map(str, arguments))})")
    assert [variable, folded] == pytest.approx([expected, expected], rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("2x", "column 2 .* '2\\*x'"),
        ("x(1 - x)", "operator is missing"),
        ("0,5*x", "decimals with a point"),
        ("sin(0,5)", "decimals with a point"),
        ("1 + sqr(x)", "column 5 .* did you mean 'sqrt'"),
        ("pie", "did you mean 'pi'"),
        ("z", "choose from 'x', 'y'"),
        ("xy", "'x\\*y'"),
        ("x²", "power"),
        ("sin x", "is a function"),
        ("np.sin(x)", "no prefix"),
        ("2*(x", "column 3 .* never closed"),
        ("x)", "closes nothing"),
        ("x +", "ends too early"),
        ("x = 1", "=="),
        ("x if y else 1", "where"),
        ("1 + not x", "tighter"),
        ("where(x, 1)", "takes 3 arguments, not 2"),
        ("max()", "2 or more"),
        ("x\x1b", r"\\x1b"),
        ("1" * (limits.FORMULA_LENGTH + 1), "shorten"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_messages(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_variables_come_before_constants_and_case_must_be_unambiguous():
    assert Formula("e + k + K", ["e", "k", "K"]).names == {"e", "k", "K"}
    assert Formula("e", ["E"]).names == frozenset()
    with pytest.raises(InputError, match="unknown name"):
        Formula("ab", ["Ab", "aB"])


def test_shapes_and_types():
    constant = value("2 * pi")
    assert isinstance(constant, np.ndarray) and constant.shape == ()
    assert value("x + y", np.ones((4, 1)), np.ones(3)).shape == (4, 3)
    np.testing.assert_allclose(value("x^y", np.array([10]), np.array([-30])), 1e-30)
    assert value("x < y", np.ones(2, np.float32)).dtype == np.float64


@pytest.mark.parametrize("text", ["x", "+x", "x^1", "(x)", "x*x + x"])
def test_the_result_is_never_an_input(text):
    x = np.arange(3.0)
    x.flags.writeable = False
    assert not np.shares_memory(value(text, x), x)


@pytest.mark.parametrize(
    ("before", "after"), [("(", ")"), ("-", ""), ("x^", ""), ("not ", ""), ("0|1&1<1+1*abs(", ")")]
)
def test_depth_is_bounded(before, after):
    value(before * limits.FORMULA_DEPTH + "x" + after * limits.FORMULA_DEPTH)
    for depth in (limits.FORMULA_DEPTH + 1, 1000):
        with pytest.raises(InputError, match="nested"):
            value(before * depth + "x" + after * depth)


def test_long_formulas_need_no_depth():
    long = pickle.loads(pickle.dumps(Formula("+".join("x" * 9000), ["x"])))
    assert long({"x": 2.0}) == 18000
    assert value("<=".join("x" * 5000)) == 1


def test_pickling():
    formula = Formula("where(0 < x < 1 and not x == 2, erf(x)^3, max(x, 1))", ["x"])
    assert pickle.loads(pickle.dumps(formula))({"x": 0.5}) == formula({"x": 0.5})


def test_calls_get_source_text():
    seen = []

    def record(arguments):
        seen.append(arguments)
        return f"#{len(seen)}"

    formula = Formula("u(0.5, max(1, 2) ) - 2*U(x × $) + u()", [], {"u": record})
    assert seen == [["0.5", "max(1, 2)"], ["x × $"], []]
    assert formula.names == {"#1", "#2", "#3"}
    assert formula({"#1": 7, "#2": 2, "#3": 1}) == 4
    with pytest.raises(InputError, match="never closed"):
        Formula("u(1, (2)", [], {"u": record})


def _grown(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(["+", "-", "*", "/", "%"]), parts).map(" ".join),
        st.tuples(parts, st.sampled_from(["b", "-y", "y", "x ** y"])).map(" ** ".join),
        st.tuples(st.sampled_from(["", "-", "abs"]), parts).map(lambda p: f"{p[0]}({p[1]})"),
        parts.map("-{}".format),
        st.tuples(parts, parts, parts).map(lambda p: "truth({} < {} <= {})".format(*p)),
    )


@pytest.mark.slow
@repeatable
@given(st.recursive(st.sampled_from(["x", "y", "a", "b"]), _grown, max_leaves=10))
def test_agrees_with_python(text):
    numbers = {"x": 0.5, "y": 2.0, "a": 0.25, "b": 4.0}
    scope = {name: np.float64(number) for name, number in numbers.items()}
    scope["truth"] = np.float64
    with np.errstate(all="ignore"):
        expected = eval(text, scope)
    ours = text.replace("truth", "").replace("abs", "ABS").replace("a", ".25").replace("b", "4")
    np.testing.assert_allclose(value(ours, 0.5, 2.0), expected, rtol=1e-12)


PIECES = [*"xye120.,()+-*/^%<>=&|! π²", "**", "not ", "sin(", "where(", "max(", "u(", "1e999"]


def test_any_text_gives_a_value_or_one_line():
    def evaluate(text):
        formula = Formula(text, ("x", "y"), {"u": lambda arguments: "x"})
        assert formula({"x": np.array([-1.0, 0.0, 2.0]), "y": 0}).dtype == np.float64

    pieces = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
    near = texts_like("max(x, 2) * sin(y) - 1", "".join(PIECES))
    fuzz(st.text() | pieces | near, evaluate, 400)
