"""Integrands with known values, from the literature."""

from skmc.datasets._evidence import make_diabetes_regression, make_gamma_normal_pair
from skmc.datasets._genz import (
    make_corner_peak,
    make_discontinuous,
    make_gaussian_peak,
    make_kinked_peak,
    make_oscillatory,
    make_product_peak,
)
from skmc.datasets._hormann_leydold import (
    make_asian_option,
    make_covariance,
    make_exponential_quadratic,
    make_half_parabola,
)
from skmc.datasets._huber import make_exponential_power, make_rejection_trial
from skmc.datasets._multimodal import make_egg_box, make_gaussian_shells
from skmc.datasets._owen_designs import make_parity, make_reciprocal_sum, make_vee
from skmc.datasets._owen_zhou import make_double_gaussian
from skmc.datasets._rare import (
    make_any_exceedance,
    make_bridge_network,
    make_joint_exceedance,
    make_linear_exceedance,
    make_lognormal_mean,
    make_poisson_tail,
    make_two_sided_exceedance,
)
from skmc.datasets._shielding import make_shielding_chain
from skmc.datasets._wu import (
    make_exponential_product,
    make_inverse_power,
    make_keister,
    make_normal_orthant,
    make_peak_on_pedestal,
    make_quarter_circle,
    make_skewed_mixture,
)

__all__ = [
    "make_any_exceedance",
    "make_asian_option",
    "make_bridge_network",
    "make_corner_peak",
    "make_covariance",
    "make_diabetes_regression",
    "make_discontinuous",
    "make_double_gaussian",
    "make_egg_box",
    "make_exponential_power",
    "make_exponential_product",
    "make_exponential_quadratic",
    "make_gamma_normal_pair",
    "make_gaussian_peak",
    "make_gaussian_shells",
    "make_half_parabola",
    "make_inverse_power",
    "make_joint_exceedance",
    "make_keister",
    "make_kinked_peak",
    "make_linear_exceedance",
    "make_lognormal_mean",
    "make_normal_orthant",
    "make_oscillatory",
    "make_parity",
    "make_peak_on_pedestal",
    "make_poisson_tail",
    "make_product_peak",
    "make_quarter_circle",
    "make_reciprocal_sum",
    "make_rejection_trial",
    "make_shielding_chain",
    "make_skewed_mixture",
    "make_two_sided_exceedance",
    "make_vee",
]
