"""Printed limits hold the true ones, and have no digits to spare."""

import math
from fractions import Fraction

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mcjax.results import digits

INF, NAN = math.inf, math.nan
FINITE = st.floats(allow_nan=False, allow_infinity=False)
#: Three floats that are drawn apart seldom share their first digits, as an answer's do.
CLOSE = st.builds(
    lambda middle, power, below, above: [
        x * 10.0**power for x in (middle - below, middle, middle + above)
    ],
    st.floats(-1e4, 1e4),
    st.integers(-320, 300),
    st.floats(0, 1),
    st.floats(0, 1),
)
INTERVALS = CLOSE | st.lists(FINITE, min_size=3, max_size=3).map(sorted)


def read(number):
    """Exactly the decimal that is printed, or that Python prints for a float."""
    return Fraction(str(number))


@settings(max_examples=300)
@given(INTERVALS)
@example([0.0, 0.0, 5e-324])
@example([-1.7976931348623157e308, 1e308, 1.7976931348623157e308])
@example([0.1, 0.1, 0.1])
def test_every_form_covers_the_limits_and_little_more(numbers):
    low, middle, high = map(read, numbers)
    reach, given = max(high - middle, middle - low), (numbers[1], numbers[0], numbers[2])

    text = digits.plus_minus(*given)
    centre, error = map(read, text.split(" ± "))
    assert centre - error <= low and high <= centre + error
    assert error <= Fraction(115, 100) * reach
    assert len(text.split(" ± ")[1].partition("e")[0].replace(".", "").strip("0")) <= 3

    estimate, below, above = map(read, digits.with_limits(*given))
    assert low - reach / 10 <= below <= low and high <= above <= high + reach / 10
    assert below <= estimate <= above

    limits = "about {}, and between {} and {}".format(*digits.with_limits(*given))
    assert digits.with_error(*given) in (text, limits)


@given(st.floats(), st.floats(), st.floats())
@example(NAN, NAN, NAN)
@example(INF, -INF, INF)
@example(1.0, NAN, 2.0)
def test_any_floats_print_and_a_missing_limit_is_never_made_up(estimate, low, high):
    assert digits.rough(estimate, low) and digits.with_error(estimate, low, high)
    shown = digits.with_limits(estimate, low, high)[1:]
    for text, limit in zip(shown, (low, high), strict=True):
        assert math.isfinite(limit) or text == str(limit)
    if not math.isfinite(low) or not math.isfinite(high):
        assert digits.plus_minus(estimate, low, high).endswith(("-", "± ?", "± inf"))


@given(st.floats(0, 1))
def test_neither_an_error_nor_a_confidence_is_rounded_in_its_favour(share):
    true = read(share)
    assert true <= read(digits.at_most(share)) <= Fraction(101, 100) * true + read(5e-324)
    miss = 1 - read(digits.confidence_percent(share).removesuffix("%")) / 100
    assert 1 - true <= miss <= Fraction(101, 100) * (1 - true)
    assert float(digits.exact(share)) == share


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.88648, 0.8781, 0.8946), "0.886 ± 0.009"),
        ((0.88648, 0.87658, 0.89638), "0.8865 ± 0.0100"),
        ((-1234.5, -1251.0, -1218.0), "-1234 ± 17"),
        ((-0.0001, -0.09, 0.09), "0.00 ± 0.09"),
        ((1.234e-10, 1.15e-10, 1.32e-10), "1.23e-10 ± 0.09e-10"),
        ((2.0, 2.0, 2.0), "2 ± 0"),
        ((0.002, 0.00051, 0.00612), "about 0.0020, and between 0.0005 and 0.0062"),
        ((3.217, 2.95, INF), "about 3.22, and between 2.95 and inf"),
    ],
)
def test_the_usual_cases_read_well(numbers, text):
    assert digits.with_error(*numbers) == text


def test_a_probability_is_not_shown_reaching_beyond_one():
    assert digits.with_error(0.996, 0.991, 1.0) == "0.996 ± 0.005"
    assert digits.with_error(0.996, 0.991, 1.0, (0, 1)).endswith("between 0.9910 and 1.0000")


def test_a_number_beyond_the_range_of_a_float():
    numbers = (digits.exponential(1000 * math.log(10) + x) for x in (0.7, 0.62, 0.78))
    assert digits.with_error(*numbers) == "2.01e+1000 ± 0.18e+1000"
