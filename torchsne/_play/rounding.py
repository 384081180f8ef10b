"""Telling how far a commitment has been rounded.

An optimal commitment lies on a tie. Rounded, it lies on either side by chance, and the followers' answer with
it. So those who answer it afresh count as tied whatever the rounding could have tied.
"""

import numpy as np
import torch

from torchsne._arrays import Data, as_array, as_tensor

_TYPED_PLACES = 3
"""Numbers with no more decimals than this are taken as meant, such as 0.49 beside a tie at 0.5."""
_MOST_PLACES = 11
_FIRST_LOOK = 2**12


def rounding_of(probabilities: Data) -> float:
    """The largest error of an entry, from the dtype or the decimals. 0 if they seem exact."""
    tensor = as_tensor(probabilities, "probabilities")
    values = as_array(tensor)
    # A few entries nearly always settle that the numbers are not round, however many there are.
    parts = values.ravel()[:_FIRST_LOOK], values
    single = all(np.array_equal(part, part.astype(np.float32)) for part in parts)
    dtype = tensor.dtype if tensor.is_floating_point() else torch.float64
    stored = max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps if single else 0.0) / 2
    for places in range(_MOST_PLACES + 1):
        if 10.0**-places < 50 * stored:  # Any number of this dtype would seem to have so many decimals.
            break
        if all(np.abs(part - part.round(places)).max(initial=0) <= stored for part in parts):
            return (0.5 * 10.0**-places if places > _TYPED_PLACES else 0.0) + (stored if single else 0.0)
    return stored if single else 0.0
