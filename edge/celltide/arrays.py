"""Names for the array types in signatures, the one way in for a caller's numbers, and two stand-ins for numpy's."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from celltide.errors import CelltideError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[Any]
    Floats: TypeAlias = NDArray[np.floating[Any]]
    Ints: TypeAlias = NDArray[np.signedinteger[Any]]
    Bools: TypeAlias = NDArray[np.bool_]
else:
    Array = Floats = Ints = Bools = np.ndarray

__all__ = ["Array", "Bools", "Floats", "Ints", "as_floats", "median_of", "sorted_distinct"]


def as_floats(values: Any, name: str) -> Floats:
    """A caller's numbers as contiguous float32. `name` is the argument's, for the error.

    A masked value becomes a gap, and one past float32's range becomes infinite.
    """
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "fiubO":  # floats, integers, booleans, or objects that may be numbers
            raise TypeError(f"it holds {array.dtype}")
        with np.errstate(over="ignore"):
            floats: Any = array.astype(np.float32, copy=False)
        if hasattr(floats, "mask"):
            floats = floats.filled(np.nan)
        return np.require(floats, requirements=["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
    except (TypeError, ValueError, OverflowError) as error:
        raise CelltideError(f"{name} must be an array of numbers, with NaN for gaps: {error}.") from None


# `np.unique` and `np.median` import numpy.ma, which takes a tenth as long as importing numpy. These two do not.


def sorted_distinct(values: Array) -> Array:
    """The sorted distinct values, as `np.unique` gives them."""
    distinct_values, _counts = np.unique(values, return_counts=True)  # only the form without counts imports numpy.ma
    return distinct_values


def median_of(values: Array) -> float:
    """The median of one or more values, none of which is NaN."""
    ordered = np.sort(values)
    return (float(ordered[(len(ordered) - 1) // 2]) + float(ordered[len(ordered) // 2])) / 2
