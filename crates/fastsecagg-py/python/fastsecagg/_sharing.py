"""FastShare by itself: linear secret sharing of integers modulo a prime."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import whole
from .errors import InputError
from .settings import Layout


@dataclass(frozen=True)
class Sharing:
    """Among ``clients`` holders, any ``privacy`` learn nothing and ``dropouts`` may vanish."""

    clients: int
    privacy: int
    dropouts: int
    layout: Layout = "auto"
    grid: tuple[int, int] | None = None
    parity: tuple[int, int] | None = None
    modulus: int | None = None
    """A prime below 2^31, one above a multiple of the transform length. Default: the largest."""

    @cached_property
    def _scheme(self) -> _native.Scheme:
        return _native.Scheme(self)

    @property
    def prime(self) -> int:
        """The modulus in use."""
        return self._scheme.modulus

    def _elements(self, values: ArrayLike) -> bytes:
        array = np.asarray(values)
        if array.size and (
            array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= self.prime
        ):
            raise InputError(f"secrets and shares are integers from 0 to {self.prime - 1}")
        return array.astype("<u4").tobytes()


def share(secrets: ArrayLike, sharing: Sharing) -> NDArray[np.int64]:
    """One row for each holder. Sums of rows, modulo ``sharing.prime``, are shares of the sum."""
    data = sharing._scheme.share(sharing._elements(secrets), sharing.clients)
    return (
        np.frombuffer(data, "<u4")
        .astype(np.int64)
        .reshape(sharing.clients, len(data) // 4 // sharing.clients)
    )


def reconstruct(
    shares: Sequence[ArrayLike | None], count: int, sharing: Sharing
) -> NDArray[np.int64]:
    """The ``count`` secrets, from the holders' rows in order, with ``None`` for a missing one.

    Raises ``ReconstructionError`` if too many are missing, or if the rest contradict each other.
    """
    rows = [None if row is None else sharing._elements(row) for row in shares]
    return np.frombuffer(sharing._scheme.reconstruct(rows, whole("count", count)), "<u4").astype(
        np.int64
    )
