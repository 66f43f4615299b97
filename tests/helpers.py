import numpy as np
from scipy import special


def assert_right(result, exact, max_relative_error, n_errors=4.0):
    """Assert that a result is reliable, that its error is small, and that it is honest.

    With few replicates, ``n_errors`` normal deviations become Student's quantile of that level.
    """
    assert result.reliable, result.message
    assert np.all(result.std_error <= max_relative_error * np.abs(exact)), result
    low, high = result.interval(1 - 2 * special.ndtr(-n_errors))
    slack = 1e-13 * np.abs(exact)
    for part in (np.real, np.imag):
        inside = (part(low) - slack <= part(exact)) & (part(exact) <= part(high) + slack)
        assert np.all(inside), f"{result} misses {exact}"


def assert_log_right(result, log_exact, max_error, n_errors=4.0):
    """The same for a logarithm, which need not fit a float once it is exponentiated."""
    assert result.reliable, result.message
    assert result.log_std_error <= max_error, result
    low, high = result.log_interval(1 - 2 * special.ndtr(-n_errors))
    slack = 1e-13 * (1 + abs(log_exact))
    assert low - slack <= log_exact <= high + slack, f"{result} misses exp({log_exact})"
