"""Names for the array types in signatures."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[Any]
    Floats: TypeAlias = NDArray[np.floating[Any]]
    Ints: TypeAlias = NDArray[np.signedinteger[Any]]
    Bools: TypeAlias = NDArray[np.bool_]
else:
    Array = Floats = Ints = Bools = np.ndarray

__all__ = ["Array", "Bools", "Floats", "Ints"]
