"""Followers who value the future."""

import dataclasses

from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError, check_number
from torchsne.followers._rational import Rational


@dataclasses.dataclass(frozen=True)
class Farsighted(Rational):
    """Rational followers who maximise their reward plus `discount` times their own next value.

    The result is the feedback equilibrium: the leader commits step by step, and promises nothing about later
    steps. The paper's guarantees don't cover it.

    Args:
        discount: The followers' own discount, from 0 to 1. At 0 they are `Rational`.
        ties, margin, pure, time_limit: As for `Rational`.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.chain()
        >>> patient = torchsne.followers.Farsighted(0.9)
        >>> policy = torchsne.plan(game, follower_model=patient)
        >>> torchsne.evaluate(game, policy) > 3
        True
    """

    discount: float

    def __post_init__(self) -> None:
        wanted = "the followers' discount, from 0 to 1"
        object.__setattr__(self, "discount", check_number(self.discount, "discount", wanted, most=1))
        super().__post_init__()

    @property
    def _foresight(self) -> float:
        return self.discount

    @property
    def _name(self) -> str:
        return f"farsighted:{self.discount!r}" if type(self) is Farsighted else super()._name

    def _check(self, layout: Layout) -> None:
        if layout.type_axes and self.discount:
            raise InputError(
                "Farsighted does not work with types: a type that is drawn afresh at each step has no future "
                "of its own. Use Rational or Logit."
            )
