"""The NumPy types that updates and results may have."""

from typing import Any

import numpy as np


def is_supported(dtype: np.dtype[Any]) -> bool:
    return (dtype.kind in "biuf" and dtype.itemsize <= 8) or dtype.name == "bfloat16"
