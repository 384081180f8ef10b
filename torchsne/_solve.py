"""`solve` and `solve_security`: the stage games of a batch, from tensors to tensors."""

from collections.abc import Sequence

from torchsne._arrays import Data
from torchsne._config import Following, Sees, Ties
from torchsne._equilibrium.kinds import COVER
from torchsne._equilibrium.solve import Equilibrium, Payoffs, as_equilibrium, as_payoffs
from torchsne._errors import InputError, check_number
from torchsne._labelled import is_labelled
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import model_for


def _solved(payoffs: Payoffs, settings: Following) -> Equilibrium:
    layout = payoffs.stages.layout
    model = model_for(settings, layout)
    solution = model.commit(payoffs.leader, payoffs.stages)
    equilibrium = as_equilibrium(solution, layout, payoffs.batch, payoffs.like)
    return model._with_gradients(payoffs, solution, equilibrium)


def solve(
    leader: Data,
    *followers: Data,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    types: Data | None = None,
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    available: Sequence[Data | None] | None = None,
) -> Equilibrium:
    """The leader's best commitment in each of a batch of matrix games.

    Args:
        leader: The leader's payoffs, `[..., A, *B]`. Batch axes broadcast. Frames are matched by their
            labels, and the result is in the order of the first.
        followers: Each follower's payoffs, of the same shape. Several play an equilibrium among themselves.
        follower_model: A model from `torchsne.followers`, or its name. Default: `Rational`. A single game
            has no future, so here `Farsighted` is the same.
        sees: What the followers answer: the mixed `"commitment"`, or the `"action"` drawn from it.
        types: The shares `[K]` of one follower's types. All payoffs are then `[..., K, A, B]`.
        ties: Whether indifferent followers play what is best or worst for the leader.
        margin: Keep each follower's response strictly best by this much, in the units of its payoffs.
        pure: Restrict several followers to pure equilibria.
        time_limit: Seconds of search for each game with several followers or types.
        available: For each player, a mask `[..., actions]` of the actions that it has, or None for all.

    Returns:
        The equilibria. With rational followers `value` is differentiable in `leader`; a gradient in their
        payoffs is an error that points to `nn.StackelbergLayer`. With `Logit` it is all differentiable.

    Raises:
        InputError: The shapes disagree, a payoff is not finite, or no response allows the margin.

    Example:
        >>> import torchsne
        >>> answer = torchsne.solve([[2, 4], [1, 3]], [[1, 0], [0, 1]])
        >>> answer.leader.tolist(), answer.value.item()
        ([0.5, 0.5], 3.5)
    """
    settings = Following.among(locals())
    if types is not None and len(followers) > 1:
        raise InputError("types is for one follower, and this game has several. Leave one of them out.")
    return _solved(as_payoffs(leader, followers, available, types), settings)


def _uncovered_first(payoffs: Data) -> Data:
    """A frame that labels its two cases, as rows or as columns, in the order that the solvers take."""
    if not is_labelled(payoffs) or payoffs.ndim != 2:
        return payoffs
    for frame in (payoffs, payoffs.T):
        cases = [str(label).strip().casefold() for label in frame.index]
        if sorted(cases) == sorted(COVER):
            return frame.take([cases.index(case) for case in COVER]).set_axis(COVER)
    return payoffs


def solve_security(
    defender: Data,
    attacker: Data,
    *,
    resources: float,
    follower_model: FollowerModel | str | None = None,
    types: Data | None = None,
    ties: Ties = "optimistic",
    margin: float = 0.0,
    time_limit: float = 10.0,
) -> Equilibrium:
    """The defender's best coverage in each of a batch of security games.

    Args:
        defender: Its payoffs `[..., 2, T]` if each target is attacked: uncovered, then covered. Batch axes
            broadcast. A frame may instead label its rows or its columns `uncovered` and `covered`.
        attacker: The attacker's, likewise. Frames are matched by their targets, in the defender's order.
        resources: How many targets can be covered at once. It may be 0, fractional, or more than T.
        follower_model: How the attacker chooses: `Rational` (the default), `Logit`, `SUQR`, or a fit.
        types: The shares `[K]` of the attacker's types. All payoffs are then `[..., K, 2, T]`.
        ties, margin, time_limit: As for `solve`.

    Returns:
        The equilibria. `leader` is each target's coverage, from 0 to 1 and at most `resources` in all, and
        `followers[0]` the chance of an attack on each. `value` is differentiable in `defender`, and with
        `Logit` also in `attacker` and the rationality.

    Raises:
        InputError: The shapes disagree, a payoff is not finite, the resources are negative, or no attack
            allows the margin.

    Example:
        >>> import torchsne
        >>> answer = torchsne.solve_security([[-4, -2], [0, 0]], [[3, 1], [0, 0]], resources=1)
        >>> answer.leader
        tensor([0.7500, 0.2500], dtype=torch.float64)
    """
    settings = Following(follower_model=follower_model, ties=ties, margin=margin, time_limit=time_limit)
    resources = check_number(resources, "resources", "the number of patrols, 0 or more")
    payoffs = as_payoffs(_uncovered_first(defender), [_uncovered_first(attacker)], None, types, resources)
    return _solved(payoffs, settings)
