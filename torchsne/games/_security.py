"""A finite game whose stages are security games."""

from collections.abc import Sequence

from torchsne._arrays import Data
from torchsne._equilibrium.kinds import COVER
from torchsne._errors import check_number
from torchsne.games._tabular import TabularGame


class SecurityGame(TabularGame):
    """Today's attack, and whether it was covered, moves tomorrow's state.

    The defender commits to each target's coverage. A joint action is whether the attacked target was covered,
    and which target it was, so `num_actions` is (2, T).

    Args:
        rewards: `[S, player, covered, T]`: the defender's and then the attacker's, uncovered first. With a
            first axis H, they differ by step.
        transitions: `[S, covered, attacked target, S]`, dense or sparse as for `TabularGame`, or None.
        initial: The first state's distribution, `[S]`.
        resources: How many targets can be covered at once.
        horizon, discount, reward_noise: As for `TabularGame`.
        types: The shares `[K]` of the attacker's types. `rewards` is then `[S, player, K, covered, T]`.
        state_names, target_names: Labels for tables and reports.

    Raises:
        InputError: The shapes disagree, or the resources are negative.

    Example:
        >>> import torchsne
        >>> rewards = [[[[-4, -2], [0, 0]], [[3, 1], [0, 0]]]]
        >>> game = torchsne.SecurityGame(rewards, [[[[1.0]]]], [1.0], resources=1, horizon=2)
        >>> torchsne.plan(game)(0, [0]).leader
        tensor([[0.7500, 0.2500]], dtype=torch.float64)
    """

    def __init__(
        self,
        rewards: Data,
        transitions: Data | None,
        initial: Data,
        *,
        resources: float,
        horizon: int | None = None,
        discount: float | None = None,
        types: Data | None = None,
        reward_noise: float = 0.0,
        state_names: Sequence[str] | None = None,
        target_names: Sequence[str] | None = None,
    ) -> None:
        self._resources = check_number(resources, "resources", "the number of patrols, 0 or more")
        super().__init__(
            rewards,
            transitions,
            initial,
            horizon=horizon,
            discount=discount,
            types=types,
            reward_noise=reward_noise,
            state_names=state_names,
            action_names=(COVER, target_names),  # type: ignore[arg-type]
            player_names=("defender", "attacker"),
        )

    @property
    def resources(self) -> float:
        """How many targets can be covered at once."""
        return self._resources or 0.0
