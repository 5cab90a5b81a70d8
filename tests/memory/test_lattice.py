import numpy as np
import pytest
from scipy.special import rgamma

from fastscq._memory import modes


@pytest.mark.parametrize("tolerance", [1e-6, 1e-10, 1e-13])
def test_the_modes_sum_to_the_kernel(tolerance):
    lattice = modes.lattice(modes.spacing_for(tolerance), 200)
    orders, times = np.array([1e-6, 0.02, 0.5, 0.9, 1 - 1e-9]), modes.REACH * np.geomspace(1e-18, 1, 999)
    sums = lattice.weights(orders) @ np.exp(-np.outer(lattice.rates, times))
    np.testing.assert_allclose(sums, times ** -orders[:, None] * rgamma(1 - orders[:, None]), rtol=tolerance, atol=0)


def test_widening_gives_the_modes_of_a_smaller_unit():
    lattice, shift = modes.lattice(0.3, 40), 8
    widened = lattice.widening(shift) @ np.exp(-lattice.rates[: modes.SLOW] * modes.REACH)
    rates = lattice.rates[: modes.SLOW + shift] * np.exp(-0.3 * shift)
    np.testing.assert_allclose(widened, np.exp(-rates * modes.REACH), rtol=3e-14, atol=0)
