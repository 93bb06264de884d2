"""Find the rows of a book that are exactly alike, so that each need be worked out only once."""

from collections.abc import Sequence

import numpy as np


def distinct_rows(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each distinct row's first occurrence, and each row's place among those.

    Two rows are the same if they have the same bits in all the arrays. With the results `firsts`
    and `places`, `x[firsts][places]` equals `x` for each of the arrays.
    """
    size = len(arrays[0])
    # An array that is broadcast along the rows cannot tell them apart.
    varying = [x for x in arrays if x.size and x.strides[0]]
    if not varying:
        return np.arange(min(size, 1)), np.zeros(size, int)
    table = np.hstack([np.ascontiguousarray(x).reshape(size, -1).view(np.uint8) for x in varying])
    place_of_row: dict[bytes, int] = {}
    places = np.fromiter(
        (place_of_row.setdefault(x.tobytes(), len(place_of_row)) for x in table), int, size
    )
    return np.unique(places, return_index=True)[1], places
