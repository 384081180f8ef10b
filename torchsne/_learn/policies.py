"""Learned policies: modules that hold an LSVIHead for each step, on top of their features."""

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._arrays import Array, Data, as_array, as_indices
from torchsne._bonuses import bonus_from, bonus_state
from torchsne._bonuses.base import Frame
from torchsne._config import Training
from torchsne._equilibrium.stages import Solution
from torchsne._heads.features import FeatureMap
from torchsne._heads.finite import FiniteHead
from torchsne._heads.looking import Featured
from torchsne._heads.regression import Regression
from torchsne._learn.opponents import Opponents
from torchsne._learn.stored_features import features_state
from torchsne._migrations import bonus_as_in_1, heads_to_2
from torchsne._play.policy import LEARNED_PARTS, Policy, SolvingPolicy, TablePolicy
from torchsne._recursion import LEADER, Account, Batch, Outcome, Prediction, Recursion
from torchsne._storage import State
from torchsne.followers._choosing import recorded
from torchsne.games._base import Game, horizon_for, names_for, stage_games
from torchsne.games._tabular import checked_step
from torchsne.nn import LSVIHead
from torchsne.nn._modules import copied


def accounts_state(accounts: Sequence[Account]) -> list[State]:
    return [{**account._asdict(), "bonus": bonus_state(account.bonus)} for account in accounts]


def heads_state(forecasts: Sequence[Sequence[Regression]], accounts: Sequence[Account]) -> State:
    """The statistics whose heads give these regressions. Each account is two outputs of a step's head."""
    covariances = np.stack([step[0].covariance for step in forecasts])
    weights = np.stack([np.hstack([part.weights for part in step[: len(accounts)]]) for step in forecasts])
    if covariances.ndim == 2:
        grams = 1 / covariances - 1
        moments = weights / covariances[..., None]
    else:
        precision = np.linalg.inv(covariances)
        precision = (precision + precision.swapaxes(1, 2)) / 2
        grams = precision - np.eye(precision.shape[1])
        moments = precision @ weights
    frames = np.array([[part.frame for part in step[: len(accounts)]] for step in forecasts])
    arrays = {"grams": grams, "moments": moments, "frames": frames}
    return {
        **{name: torch.from_numpy(array) for name, array in arrays.items()},
        "accounts": accounts_state(accounts),
    }


def _as_bytes(accounts: list[State]) -> Tensor:
    return torch.tensor(list(json.dumps(accounts).encode()), dtype=torch.uint8)


class _HasHeads(Policy):
    """The learned Q.

    The first account is the one that the leader maximises. Far-sighted followers' come next. Offline, a last
    one of the leader's holds the pessimistic value.
    """

    heads: nn.ModuleList
    features: nn.Module | None
    frames: Float[Tensor, "steps accounts 6"]
    accounts: Tensor
    """As the bytes of JSON, so that a state_dict carries the bonus and still holds only tensors."""

    def _hold(self, learned: State) -> None:
        grams, moments = learned["grams"], learned["moments"]
        self.heads = nn.ModuleList()
        for gram, moment in zip(grams, moments):
            head = LSVIHead(len(gram), outputs=moment.shape[1], one_hot=gram.ndim == 1)
            head.gram = gram.clone()
            head.moment = moment.clone()
            self.heads.append(head)
        self.register_buffer("frames", learned["frames"].clone())
        self.register_buffer("accounts", _as_bytes(learned["accounts"]))

    def _accounts(self) -> list[Account]:
        stored = json.loads(bytes(self.accounts.tolist()))
        return [Account(part["player"], part["discount"], bonus_from(part["bonus"])) for part in stored]

    def _valuing_account(self) -> int:
        """The one whose value the policy reports."""
        return max(k for k, account in enumerate(self._accounts()) if account.player == LEADER)

    def _frame(self, step: int, account: int) -> Frame:
        return Frame(*self.frames[step, account].tolist())

    def _dense_inputs(self, states: Tensor) -> Float[Tensor, "n cells d"]:
        assert self.features is not None
        mapping = FeatureMap(self.features, self._layout)
        with mapping.mode(training=False, gradients=torch.is_grad_enabled()):
            return mapping.raw(states)[:, mapping.cells]

    def _q_values(
        self, step: int, inputs: Tensor, rewards: Tensor, strategies: Callable[[], Array]
    ) -> Tensor:
        """Q from the head's inputs `[n, cells, ...]`. `strategies` is a function that gives the policy's."""
        layout = self._layout
        means, width = self.heads[step](inputs)
        accounts = self._accounts()

        def later(k: int) -> Tensor:
            value, _ = accounts[k].bonus.formula(
                means[..., 2 * k : 2 * k + 2], width**2, self._frame(step, k)
            )
            return accounts[k].discount * value

        chosen_on = later(0)
        valuing = self._valuing_account()
        if valuing:  # One amount comes off each state's Q, which leaves the commitment as it is.
            chances = torch.from_numpy(layout.joint(strategies())).flatten(1).to(chosen_on)
            chosen_on = chosen_on + (chances * (later(valuing) - chosen_on)).sum(1, keepdim=True)
        shape = len(inputs), *(1 for _ in layout.type_axes), *layout.num_actions
        return (rewards.to(chosen_on) + chosen_on.reshape(shape)).to(self.frames)

    def _learned(self, table: Array | None = None) -> State:
        return {
            "grams": torch.stack([head.get_buffer("gram") for head in self.heads]),
            "moments": torch.stack([head.get_buffer("moment") for head in self.heads]),
            "frames": self.frames,
            "accounts": accounts_state(self._accounts()),
            "features": None if self.features is None else features_state(self.features, table),
        }

    def _make_room(self, state_dict: State, prefix: str) -> None:
        """Take the sizes of the incoming accounts, which depend on how that policy was trained."""
        for name in ("accounts", "frames"):
            if prefix + name in state_dict and len(state_dict.get(prefix + "frames", ())) == len(self.heads):
                self._buffers[name] = self.get_buffer(name).new_zeros(state_dict[prefix + name].shape)
        for head in self.heads:
            moment = head.get_buffer("moment")
            head.moment = moment.new_zeros(len(moment), 2 * self.frames.shape[1])


class LearnedTable(TablePolicy, _HasHeads):
    """A learned policy for finite states. Calling it reads the table, and `q_values` runs the heads."""

    rewards: Float[Tensor, "steps S *A_B"]
    rows: Tensor | None
    """With one-hot heads, the feature of each state and cell."""

    def holding(self, learned: State, features: nn.Module | None) -> "LearnedTable":
        self._hold(learned)
        self.features = None if features is None or learned["rows"] is not None else copied(features)
        shape = *learned["rewards"].shape[:2], *self._layout.type_axes, *self.num_actions
        self.register_buffer("rewards", learned["rewards"].reshape(shape).clone())
        self.register_buffer("rows", learned["rows"])
        return self

    def q_values(self, step: int, states: Data) -> Float[Tensor, "n *A_B"]:
        if not hasattr(self, "heads"):
            return super().q_values(step, states)
        step = checked_step(step, self.horizon)
        given = as_indices(states, "states", self.values.shape[1]).to(self.values.device)
        index = given.reshape(-1)
        inputs = self._dense_inputs(index) if self.rows is None else self.rows[index]
        rewards = self.rewards[step % len(self.rewards), index]
        q = self._q_values(step, inputs, rewards, lambda: as_array(self.strategies[step, index]))
        return q.reshape(*given.shape, *q.shape[1:])

    def _content(self) -> State:
        if not hasattr(self, "heads"):
            return super()._content()
        table = None
        if self.features is not None:
            with torch.no_grad():
                inputs = self._dense_inputs(torch.arange(self.values.shape[1]))
            table = as_array(inputs.unflatten(1, self.num_actions))
        return {
            **super()._content(),
            "learned": {**self._learned(table), "rewards": self.rewards, "rows": self.rows},
        }

    def _load_from_state_dict(self, state_dict: State, prefix: str, *arguments: Any) -> None:
        """A table that comes without heads leaves none here, since these would no longer agree with it."""
        if hasattr(self, "heads") and prefix + "accounts" in state_dict:
            self._make_room(state_dict, prefix)
        elif hasattr(self, "heads") and prefix + "strategies" in state_dict:
            for name in LEARNED_PARTS:
                delattr(self, name)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class _FromHead(NamedTuple):
    """A forecast whose regression the head's module has already run."""

    regression: Regression
    moments: Float[Array, "rows 2"]
    u: Float[Array, "rows"]

    def at(self, batch: Batch) -> Prediction:
        return self.regression.predict(batch, self.moments, self.u)


class LearnedPolicy(SolvingPolicy, _HasHeads):
    """Solves the stage games of the states that it is asked about, under the learned Q."""

    features: nn.Module

    def __init__(
        self, game: Game, features: nn.Module, learned: State, settings: Training, state_type: torch.dtype
    ) -> None:
        super().__init__(game, Opponents(game, settings).thorough())
        self.features = copied(features)
        self._settings = settings
        self._state_type = state_type
        self._hold(learned)

    def _as_trained(self, states: Tensor) -> Tensor:
        return states.to(self._state_type) if self._state_type.is_floating_point else states

    @torch.no_grad()
    def _solve(self, step: int, states: Tensor) -> Solution:
        layout = self._layout
        recursion = Recursion(horizon_for(self._game), layout, self._followers)
        recursion.accounts = self._accounts()
        head = self.heads[step]
        weights = as_array(head.weight)
        covariance = as_array(head.covariance)
        valuing = self._valuing_account()
        solutions = [Solution(np.zeros((0, layout.width)), np.zeros(0), np.zeros(0))]
        for batch in Featured(self._game, FeatureMap(self.features, layout)).batches(
            step, self._as_trained(states)
        ):
            means, width = map(as_array, head(batch.features))
            forecasts = []
            for k, account in enumerate(recursion.accounts):
                own = slice(2 * k, 2 * k + 2)
                regression = Regression(
                    weights[:, own], covariance, self._frame(step, k), account.bonus, len(weights) ** 0.5
                )
                forecasts.append(_FromHead(regression, means[:, own].copy(), width**2))
            solutions.append(reported(recursion.decide(forecasts, batch), valuing))
        return Solution(*map(np.concatenate, zip(*solutions)))

    def q_values(self, step: int, states: Data) -> Float[Tensor, "n *A_B"]:
        step = checked_step(step, self.horizon)
        tensor = self._as_trained(self._checked_states(states))
        rewards = torch.from_numpy(stage_games(self._game, step, tensor.detach())[0])
        rewards = rewards.reshape(len(tensor), *self._layout.type_axes, *self.num_actions)
        if tensor.requires_grad:
            rewards = torch.as_tensor(self._game.rewards(step, tensor))[:, LEADER]
        inputs = self._dense_inputs(tensor)
        return self._q_values(step, inputs, rewards, lambda: self._solve(step, tensor.detach()).strategies)

    def _content(self) -> State:
        return {
            "form": "learned",
            "num_actions": self.num_actions,
            "state_type": self._state_type,
            "settings": {
                name: value for name, value in recorded(self._settings).items() if name in Training.names()
            },
            "learned": self._learned(),
        }

    def _load_from_state_dict(self, state_dict: State, prefix: str, *arguments: Any) -> None:
        if prefix + "covariances" in state_dict:
            self._upgrade(state_dict, prefix)
        if prefix + "accounts" in state_dict:
            self._make_room(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _upgrade(self, state_dict: State, prefix: str) -> None:
        """Format 1 had weights in place of heads. It took the bonus from the policy that loaded it."""
        heads = heads_to_2(*(state_dict.pop(prefix + name) for name in ("weights", "covariances", "frames")))
        (account,) = accounts_state(self._accounts()[:1])
        account["bonus"] = bonus_as_in_1(account["bonus"])
        state_dict[prefix + "accounts"] = _as_bytes([account])
        state_dict[prefix + "frames"] = heads["frames"]
        for step, (gram, moment) in enumerate(zip(heads["grams"], heads["moments"])):
            state_dict[f"{prefix}heads.{step}.gram"] = gram
            state_dict[f"{prefix}heads.{step}.moment"] = moment


def reported(outcome: Outcome, account: int) -> Solution:
    """The solution with this account's value. The bound keeps the stage game's open gap."""
    strategies, value, bound = outcome.solution
    if account == 0:
        return outcome.solution
    return Solution(strategies, outcome.values[account], outcome.values[account] + (bound - value))


def learned_table(
    game: Game,
    head: FiniteHead,
    features: FeatureMap | None,
    outcomes: list[Outcome],
    accounts: list[Account],
) -> LearnedTable:
    """The policy of a finite game's recursion, with the heads of these first accounts."""
    valuing = max(k for k, account in enumerate(accounts) if account.player == LEADER)
    solution = Solution(*map(np.stack, zip(*(reported(outcome, valuing) for outcome in outcomes))))
    learned = {
        **heads_state([outcome.forecasts for outcome in outcomes], accounts),
        "rewards": torch.from_numpy(head.table.leader),
        "rows": torch.tensor(head.rows) if head.one_hot else None,
    }
    table = LearnedTable(solution, names_for(game), head.layout, unending=horizon_for(game).unending)
    return table.holding(learned, None if features is None else features.module)
