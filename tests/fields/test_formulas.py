import math
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from samoa_fd import InputError
from samoa_fd.toolkit import as_field

X, Y, T = 0.7, -1.3, 2.0


def value(text):
    return as_field(text, "f")(np.array([[X, Y]]), T)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-10", -10),
        (" 1e-3 * 2", 0.002),
        ("-x**2 + 2**-1", 0.5 - X * X),
        ("7 % 4 + 7 // 2", 6),
        ("sin(pi*x) + tanh(y)*exp(t)", math.sin(math.pi * X) + math.tanh(Y) * math.exp(T)),
        ("max(x, y, t) - min(x, y)", T - Y),
        ("where(y > 0, sqrt(y), 5)", 5),
        ("(x > 0) - (y > 0) + (0 < x < 0.5)", 1),
        ("(x > 0) & (y > 0) | (t == 2)", 1),
        ("x > 0 and not y > 0", 1),
        ("atan2(y, x)", math.atan2(Y, X)),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def _combine(parts):
    (a, p), (sign, function), (b, q) = parts
    return f"({a}) {sign} ({b})", float(function(p, q))


_OPERATORS = [("+", operator.add), ("-", operator.sub), ("*", operator.mul), ("<", operator.lt)]
_LEAVES = st.sampled_from([("x", X), ("y", Y), ("t", T)]) | st.floats(
    -9, 9, allow_subnormal=False
).map(lambda v: (repr(v), v))
_TREES = st.recursive(
    _LEAVES, lambda t: st.tuples(t, st.sampled_from(_OPERATORS), t).map(_combine), max_leaves=12
)


@given(_TREES)
def test_random_formulas_have_the_value_of_their_tree(tree):
    assert value(tree[0]) == tree[1]


@given(st.text("xyt0123456789.,+-*/()<>=&|e'_[]: \0\\", max_size=14))
def test_any_text_gives_a_number_or_an_input_error(text):
    try:
        assert math.isfinite(value(text))
    except InputError as error:
        assert str(error).startswith("f: ")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x^2", r"\*\*"),
        ("2x", "not a formula"),
        ("1,5", "decimal points"),
        ("z + 1", "unknown name 'z'"),
        ("sqr(x)", "did you mean sqrt"),
        ("where(x, 1)", "2 argument"),
        ("x > 0 & y > 0", "brackets"),
        ("1/(x - x)", "inf at x = 0.7"),
        ("9**9**9**9", "inf"),
        ("where(x > 0, sqrt(y), 0)", "nan"),
        ("1 # + x", "not a formula"),
        ("(lambda: 1)()", "may hold only"),
        ("[1, 2][0]", "may hold only"),
        ("-" * 5000 + "x", "limit"),
        ("(" * 1000 + "x" + ")" * 1000, "limit"),
        ("x+" * 4000 + "x", "limit"),
        ("1" * 20_000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)


def test_text_is_never_run(tmp_path):
    with pytest.raises(InputError):
        value(f"__import__('pathlib').Path('{tmp_path}/proof').touch()")
    assert not list(tmp_path.iterdir())
