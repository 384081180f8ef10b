"""The end of a branch that nears a continuum of Nash equilibria, as exact ties in the payoffs can make it.

There the Jacobian becomes singular to double precision, and path following stalls. The play has all but
stopped moving by then, so the rationality is raised directly, with the shortest Newton steps that solve the
equations. The residual is still checked, but the place along the continuum is only as good as at the stall.
"""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit.path import Followers, Path, follow, linearise

_LATE = 1e3  # A stall at a lower rationality has another cause.
_GROWTH = 2.0
_SINGULAR = 1e-10  # Directions with a smaller share of the greatest singular value are left alone.
_ITERATIONS = 30
_SOLVED = 1e-13
_ACCEPTED = 1e-9  # The error allowed in an equation, as a share of its terms' sizes.
_SURE = -40.0  # A log chance below this adds nothing to a sum of chances.


def _correct(game: Followers, path: Path) -> bool:
    width = len(path.chance)
    for _ in range(_ITERATIONS):
        residual = linearise(game, path)
        if not _SOLVED < residual < np.inf:
            break
        unit = 1 + np.abs(path.trial[:width])
        jacobian = path.system[:width, :width] * unit
        move = np.linalg.lstsq(jacobian, path.system[:width, width + 1], rcond=_SINGULAR)[0]
        path.trial[:width] += unit * move / max(1.0, 2 * np.abs(move).max())
    return linearise(game, path) <= _ACCEPTED


def follow_past_stall(game: Followers, commitment: Float[Array, "A"], rationality: float, path: Path) -> bool:
    """As `follow`, for the rare game in which that fails."""
    follow(game, commitment, rationality, path)
    if path.trial[-1] < _LATE:
        return False
    while path.trial[-1] < rationality:
        raised = min(rationality, _GROWTH * path.trial[-1])
        path.trial[path.trial < _SURE] *= raised / path.trial[-1]
        path.trial[-1] = raised
        if not _correct(game, path):
            return False
    return True
