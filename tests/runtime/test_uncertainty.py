import numpy as np
import pytest

from psajax.solve.fits.uncertainty import Doubt, Linearised, covariance

T = np.linspace(0, 1, 12)
EPS = np.finfo(float).eps


def judged(columns, total=2.0, room=np.inf, whole=False, absolute=False):
    factor = np.linalg.qr(np.column_stack([*columns, np.zeros(len(columns[0]))]), mode="r")[: len(columns)]
    ones, count = np.ones((1, len(columns))), len(columns[0])
    box, precision = (ones - room, ones + np.inf), np.array([16 * EPS])
    fit = Linearised(ones, ones, box, factor[None], precision, np.array([total]), np.array([count]))
    matrix, doubts = covariance(fit, np.broadcast_to(whole, len(columns)), absolute, EPS)
    return matrix[0], doubts[0].tolist()


@pytest.mark.parametrize("absolute", [False, True])
def test_the_covariance_is_that_of_a_linear_regression_in_any_units(absolute):
    design, units = np.column_stack([T**0, T, T**2]), np.array([1, 1e9, 1e4])
    matrix, doubts = judged((design * units).T, absolute=absolute)
    expected = np.linalg.inv(design.T @ design) * (1 if absolute else 2 / 9)
    np.testing.assert_allclose(matrix * np.outer(units, units), expected, rtol=1e-10)
    assert not any(doubts)


@pytest.mark.parametrize("total", [2.0, 0.0])
@pytest.mark.parametrize(
    ("third", "named"), [(3 * T, [0, 1, 1]), (0 * T, [0, 0, 1]), (1e-40 * T**2, [0, 0, 1]), (np.nan * T, [0, 0, 1])]
)
def test_what_the_data_leave_open_gets_no_error_even_from_a_perfect_fit(third, named, total):
    matrix, doubts = judged([T**0, T, third], total)
    assert doubts == [Doubt.UNDETERMINED * each for each in named]
    np.testing.assert_array_equal(np.isinf(np.diag(matrix)), named)
    assert matrix[0, 0] == pytest.approx(judged([T**0, T], total * 10 / 9)[0][0, 0])


def test_bounds_integers_and_too_few_data_are_told_apart():
    line = [T**0, T]
    assert judged(line, room=np.array([1e-9, 0.01]))[1] == [Doubt.ON_BOUND, Doubt.NONE]
    assert judged(line, whole=[False, True])[1] == [Doubt.NONE, Doubt.WHOLE]
    assert judged([[1, 1], [0, 1]], 0.0)[1] == [Doubt.NO_SCATTER] * 2
    np.testing.assert_allclose(judged([[1, 1], [0, 1]], 0.0, absolute=True)[0], [[1, -1], [-1, 2]])
    assert np.isnan(judged(line, np.inf)[0]).all()
