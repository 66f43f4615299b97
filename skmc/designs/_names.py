"""From what ``design=`` accepts to a design."""

from typing import Any

from skmc._validation import check_choice
from skmc.designs._base import Design
from skmc.designs._independent import Independent
from skmc.designs._sobol import Sobol

SHORT_NAMES: dict[str, type[Design]] = {"iid": Independent, "sobol": Sobol}


def as_design(design: Any) -> Design:
    """Accept a design or a short name."""
    if isinstance(design, Design):
        return design
    return SHORT_NAMES[check_choice("design", design, SHORT_NAMES)]()
