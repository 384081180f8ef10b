"""The interface of every follower model."""

from typing import Any

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array, Data, as_array, as_distribution
from torchsne._equilibrium.solve import Equilibrium, Payoffs
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._errors import InputError
from torchsne.followers._own import described, with_checks
from torchsne.followers._search import searched_commitments


class FollowerModel:
    """How the followers answer a commitment. Write `respond`, and the model works wherever a built-in does.

    The methods work on a batch of n stage games, as NumPy arrays. `q` is what each joint action is worth to
    the leader, `[n, A, J]` or with types `[n, K, A, B]`, and `stages` is a `Stages` with the followers' side.

    Example:
        >>> import torchsne
        >>> class Matching(torchsne.followers.FollowerModel):
        ...     "Plays each action in proportion to its payoff."
        ...     def respond(self, q, stages, commitments):
        ...         payoffs = stages.facing(commitments).clip(min=0)
        ...         return payoffs / payoffs.sum(-1, keepdims=True)
        >>> answer = torchsne.solve([[2, 4], [1, 3]], [[1, 0], [0, 1]], follower_model=Matching())
        >>> round(float(answer.value), 3)
        3.0
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "commit" in vars(cls) and not cls.__module__.startswith("torchsne."):
            cls.commit = with_checks(cls.commit)  # type: ignore[method-assign]
        # What was worked out for the parent's responses is wrong for other ones.
        for name in ("commit", "_with_gradients"):
            if "respond" in vars(cls) and name not in vars(cls):
                setattr(cls, name, getattr(FollowerModel, name))

    def respond(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n commitment"]
    ) -> Data:
        """The chance of each of the followers' actions under these commitments.

        Args:
            q: The leader's payoffs, which a model may use to break ties.
            stages: The followers' payoffs. `stages.facing(commitments)` gives each action's mean payoff.
            commitments: The leader's mixed strategies.

        Returns:
            `[n, K, B]` or `[n, B]` for one follower. For several, their strategies side by side.
        """
        raise NotImplementedError(f"{type(self).__name__} has no respond(q, stages, commitments). Write it.")

    def commit(self, q: Float[Array, "n *payoffs"], stages: Stages) -> Solution:
        """The leader's best commitment in each game, with the answer to it.

        The default is a heuristic: a local search from the pure, the even and the rational commitments. If
        you know better ones, override this and return `self.answer(q, stages, commitments)`.
        """
        if stages.layout.resources is not None:
            raise InputError(
                f"{type(self).__name__} has no commit(q, stages), and the default search is for a mix of "
                "rows, not a coverage. Write that method."
            )
        return self.answer(q, stages, searched_commitments(self.answer, q, stages))

    def answer(self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Data) -> Solution:
        """These commitments, the checked responses to them, and what they earn.

        Raises:
            InputError: `respond` gave another shape, no probabilities, or an unavailable action.
        """
        layout = stages.layout
        commitments = as_array(commitments, "commitments")
        if commitments.shape != (len(q), layout.commitment):
            raise InputError(
                f"{type(self).__name__}.answer got commitments of shape {commitments.shape}. Give "
                f"{(len(q), layout.commitment)}: one for each game."
            )
        strategies = np.hstack([commitments, self._checked(self.respond(q, stages, commitments), stages)])
        best_payoff = q.max(tuple(range(1, q.ndim)))
        return Solution(strategies, layout.average(q, strategies), best_payoff)

    def _checked(self, responses: Data, stages: Stages) -> Float[Array, "n responses"]:
        layout = stages.layout
        name = f"The result of {type(self).__name__}.respond"
        if responses is None:
            raise InputError(f"{name} is None. Return the chance of each of the followers' actions.")
        given = as_array(responses, name)
        games = len(stages.followers)
        width = layout.width - layout.commitment
        if given.shape[:1] != (games,) or given.size != games * width:
            raise InputError(
                f"{name} has shape {given.shape}. Give {width} chances for each of {games} games."
            )
        strategies = np.hstack([np.zeros((games, layout.commitment)), given.reshape(games, width)])
        parts = [as_distribution(part, name) for part in layout.split(strategies)[1:]]
        if stages.available is not None:
            for part, mask in zip(parts, layout.matrix.split(stages.available)[1:]):
                if (part.reshape(games, len(layout.shares), mask.shape[1]) * ~mask[:, None]).any():
                    raise InputError(f"{name} plays an unavailable action. Give those a chance of 0.")
        return np.hstack([part.reshape(games, np.prod(part.shape[1:])) for part in parts])

    @property
    def _foresight(self) -> float:
        """The weight of a follower's own next value in its payoffs."""
        return 0.0

    @property
    def _name(self) -> str:
        """What a run's config records. For a built-in model, what `--follower-model` takes."""
        return described(self)

    def _brief(self) -> "FollowerModel":
        """The same followers, for the many games that only guide learning and need no tight bound."""
        return self

    def _check(self, layout: Layout) -> None:
        """Refuse a stage that this model does not cover."""

    def _with_gradients(self, payoffs: Payoffs, solution: Solution, equilibrium: Equilibrium) -> Equilibrium:
        """The equilibrium with its gradients, if `solve` is given tensors that need them."""
        if payoffs.need_gradients:
            raise InputError(
                f"solve cannot differentiate through {type(self).__name__}. Detach the payoffs, or call it "
                "under torch.no_grad()."
            )
        return equilibrium


class Wrapper(FollowerModel):
    """The followers of another model, with another way of finding the commitment."""

    def __init__(self, inner: FollowerModel) -> None:
        self.inner = inner

    def respond(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n commitment"]
    ) -> Data:
        return self.inner.respond(q, stages, commitments)

    @property
    def _foresight(self) -> float:
        return self.inner._foresight

    @property
    def _name(self) -> str:
        return self.inner._name

    def _check(self, layout: Layout) -> None:
        self.inner._check(layout)
