"""The followers as a trainer plans for them: the model that was asked for, and how its games are solved."""

import dataclasses

from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._config import Training
from torchsne._equilibrium.oracle import needs_search
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._errors import InputError
from torchsne.followers import FollowerModel, Rational
from torchsne.followers._base import Wrapper
from torchsne.followers._choosing import bare_model, model_for, seeing
from torchsne.followers._hurried import Brief, Remembering
from torchsne.followers._wary import Wary
from torchsne.games._base import Game, layout_for
from torchsne.games._tabular import TabularGame


class _OnLayer(Wrapper):
    """Solves each game again through cvxpylayers, as a cross-check."""

    def commit(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        from torchsne.nn._layer import confirm_on_layer

        return confirm_on_layer(q, stages, self.inner.commit(q, stages))


class Opponents:
    """Builds the variants of a run's follower model. It refuses what doesn't work together, before any work.

    Args:
        slack: Rational followers' responses may fall short of the best by this much.
    """

    def __init__(self, game: Game, settings: Training, slack: float = 0.0) -> None:
        layout = layout_for(game)
        self._settings = settings
        self._slack = slack
        self._asked = model_for(settings, layout)
        self._doubted = isinstance(game, TabularGame) and game._table.doubt is not None
        bare = bare_model(settings)
        self._rule: Rational | None = None
        """The model, if the matrix solver is what solves for it."""
        if isinstance(bare, Rational) and type(bare).commit is Rational.commit and type(layout) is Layout:
            self._rule = bare
        exact = self._rule and self._solving_rule(self._rule)
        self._searches = exact is not None and needs_search(Stages(layout, None), exact)  # type: ignore[arg-type]

        if settings.solver == "cvxpylayers" and not self.suit_the_layer(strictly=True):
            raise InputError(
                "solver='cvxpylayers' covers rational followers who see the commitment, with optimistic ties "
                "and no margin, types or coverage. Use solver='simplex'."
            )
        if settings.feature_loss == "decision" and not self.suit_the_layer(strictly=False):
            raise InputError(
                "feature_loss='decision' covers myopic rational followers who see the commitment, with no "
                "types or coverage. Use 'transition'."
            )

    def suit_the_layer(self, strictly: bool) -> bool:
        rule = self._rule
        if rule is None or self._settings.sees != "commitment":
            return False
        return (rule.ties == "optimistic" and not rule.margin) if strictly else not rule._foresight

    def _solving_rule(self, rule: Rational) -> Rational:
        return dataclasses.replace(rule, margin=0.0) if self._doubted else rule

    def _around(self, solver: FollowerModel) -> FollowerModel:
        if self._doubted or self._slack:
            solver = self.wary(solver) or solver
        elif self._settings.solver == "cvxpylayers":
            solver = _OnLayer(solver)
        return seeing(solver, self._settings)

    def wary(self, solver: FollowerModel | None = None) -> Wary | None:
        """What tells a sure response from an unsure one. None unless the followers are rational."""
        if self._rule is None:
            return None
        insists = bool(self._rule.margin) or getattr(self._settings, "response", None) == "margin"
        return Wary(solver or self._rule, self._rule, self._slack, insists)

    def thorough(self) -> FollowerModel:
        """For a policy that is returned."""
        return self._asked if self._rule is None else self._around(self._solving_rule(self._rule))

    def brief(self) -> FollowerModel:
        """For the many games that only guide learning."""
        if self._rule is None:
            return seeing(bare_model(self._settings)._brief(), self._settings)
        if not self._searches:
            return self.thorough()
        return self._around(Brief(self._solving_rule(self._rule)))

    def online(self, tables: int) -> tuple[FollowerModel, Remembering | None]:
        """For the same states episode after episode, with the part that has a memory, if there is one."""
        rule = self._rule
        if rule is None or not self._searches or rule._foresight or self._settings.sees != "commitment":
            return self.brief(), None
        memory = Remembering(self._solving_rule(rule), tables)
        return self._around(memory), memory
