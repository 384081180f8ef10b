"""How often the verdict's 90% intervals hold the truth, when the policy is chosen on the same log.

Run: python -m scripts.benchmarks.intervals [LOGS [KIND ...]]

Each log is of a new random game, but for the two built-in ones.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import torchsne
from scripts.benchmarks.common import table
from torchsne import Dataset, Policy, TabularGame

STATES = 6
STEPS = 5
ACTIONS = 3
TARGETS = 4
RESAMPLES = 100
GRID = 201
REAL = 0.1
"""A gain counts as real if it is at least this much for each step, where rewards run from -1 to 1."""


class Trial(NamedTuple):
    run: torchsne.OfflineRun
    logged_value: float
    gain: float
    gain_as_logged: float
    bootstrap: tuple[float, float] | None = None
    real: float = REAL * STEPS


def random_play(rng: np.random.Generator, *cases: int, players: int = 2) -> list[np.ndarray]:
    """Uneven habits for each player."""
    return [rng.dirichlet(np.full(ACTIONS, 4.0), cases) for _ in range(players)]


def random_moves(rng: np.random.Generator, *cases: int, states: int = STATES) -> np.ndarray:
    return rng.dirichlet(np.full(states, 0.5), cases)


def random_game(rng: np.random.Generator, moves: np.ndarray, **options: Any) -> TabularGame:
    states = moves.shape[-1]
    rewards = rng.uniform(-1, 1, (states, 2, ACTIONS, ACTIONS))
    return TabularGame(rewards, moves, np.full(states, 1 / states), **(options or {"horizon": STEPS}))


def bootstrap(game: TabularGame, data: Dataset, policy: Policy, pooled: bool) -> tuple[float, float]:
    """The percentile interval of the plug-in gain over resampled episodes."""
    states = data.states.numpy()
    leader, follower = np.moveaxis(data.actions.numpy(), 2, 0)
    rewards = game.rewards(0, range(game.num_states))[:, 0].numpy()
    returns = rewards[states[:, :-1], leader, follower].sum(1)
    plays = [policy(step, range(game.num_states)) for step in range(STEPS)]
    chances = [(play.leader[:, :, None] * play.followers[0][:, None]).numpy() for play in plays]
    gains = []
    for chosen in np.random.default_rng(0).integers(len(data), size=(RESAMPLES, len(data))):
        counts = np.zeros((STEPS, *rewards.shape, game.num_states))
        index = np.arange(STEPS), states[chosen, :-1], leader[chosen], follower[chosen], states[chosen, 1:]
        np.add.at(counts, index, 1)
        counts = (counts.sum(0, keepdims=True) if pooled else counts) + 1e-9
        moves = counts / counts.sum(-1, keepdims=True)
        values = np.zeros(game.num_states)
        for step in reversed(range(STEPS)):
            values = (chances[step] * (rewards + moves[step % len(moves)] @ values)).sum((1, 2))
        gains.append(game.initial.numpy() @ values - returns[chosen].mean())
    low, high = np.quantile(gains, [0.05, 0.95])
    return low, high


def commitments_of(game: TabularGame, policy: Policy, like: np.ndarray) -> np.ndarray:
    steps = [policy(step, range(game.num_states)).leader for step in range(game.horizon or 1)]
    return torch.stack(steps).numpy().reshape(like.shape)


def finite(
    rng: np.random.Generator,
    episodes: int,
    game: TabularGame,
    *,
    resampled: bool = False,
    estimated: bool = False,
    series: bool = False,
    **options: Any,
) -> Trial:
    cases = (game.num_states,) if game.horizon is None else (game.horizon, game.num_states)
    habits = random_play(rng, *cases, players=len(game.num_actions))
    logged = Policy.from_strategies(*habits)
    size = {"episodes": 1, "steps": episodes * STEPS} if series else {"episodes": episodes, "steps": STEPS}
    data = torchsne.collect(game, logged, **size, seed=int(rng.integers(2**31)))
    told = game
    if estimated:
        told = torchsne.estimate_game(data, num_states=STATES, num_actions=game.num_actions, stationary=True)
    run = torchsne.train_offline(told, data, **options)
    base = torchsne.evaluate(game, logged)
    kept = Policy.from_strategies(commitments_of(game, run.policy, habits[0]), *habits[1:])
    gains = [torchsne.evaluate(game, policy) - base for policy in (run.policy, kept)]
    pooled = run.summary["pooled_share"] > 0.5
    return Trial(run, base, *gains, bootstrap(game, data, run.policy, pooled) if resampled else None)


def separate(rng: np.random.Generator, episodes: int) -> Trial:
    """One-hot, steps differ"""
    game = random_game(rng, random_moves(rng, STEPS, STATES, ACTIONS, ACTIONS))
    return finite(rng, episodes, game, resampled=True, stationary=False)


def pooled(rng: np.random.Generator, episodes: int) -> Trial:
    """One-hot, pooled"""
    game = random_game(rng, random_moves(rng, STATES, ACTIONS, ACTIONS))
    return finite(rng, episodes, game, resampled=True, stationary=True)


def futile(rng: np.random.Generator, episodes: int) -> Trial:
    """No action matters, no pessimism"""
    rewards = rng.uniform(-1, 1, (STATES, 2, ACTIONS, ACTIONS))
    rewards[:, 0] = rewards[:, 0, :1, :1]
    moves = random_moves(rng, STATES, 1, 1)
    game = TabularGame(rewards, moves, np.full(STATES, 1 / STATES), horizon=STEPS)
    return finite(rng, episodes, game, resampled=True, stationary=True, beta=0)


def linear(rng: np.random.Generator, episodes: int) -> Trial:
    """Features, 40 states"""
    features = rng.dirichlet(np.full(6, 0.3), (40, ACTIONS, ACTIONS))
    game = random_game(rng, features @ rng.dirichlet(np.full(40, 0.1), 6))
    return finite(rng, episodes, game, features=torchsne.nn.TableFeatures(features))


def fitted(rng: np.random.Generator, episodes: int) -> Trial:
    """Fitted logit followers"""
    game = random_game(rng, random_moves(rng, STATES, ACTIONS, ACTIONS))
    logged = Policy.from_strategies(*random_play(rng, STEPS, STATES))
    truth: dict[str, Any] = {"follower_model": "logit:2", "sees": "action"}
    data = torchsne.collect(game, logged, episodes=episodes, seed=int(rng.integers(2**31)), **truth)
    run = torchsne.train_offline(game, data, follower_model="fitted", sees="action")
    base = torchsne.evaluate(game, logged, **truth)
    gain = torchsne.evaluate(game, run.policy, **truth) - base
    return Trial(run, base, gain, gain)


def drifting(rng: np.random.Generator, episodes: int) -> Trial:
    """One-hot, steps drift"""
    first, last = random_moves(rng, 2, STATES, ACTIONS, ACTIONS)
    return finite(rng, episodes, random_game(rng, np.linspace(first, last, STEPS)), resampled=True)


def ring(rng: np.random.Generator, episodes: int) -> Trial:
    """30 states in a ring, thin log"""
    near = np.pad(random_moves(rng, 30, ACTIONS, ACTIONS, states=3), [(0, 0)] * 3 + [(0, 27)])
    moves = np.stack([np.roll(part, state - 1, -1) for state, part in enumerate(near)])
    return finite(rng, episodes, random_game(rng, moves))


def noisy(rng: np.random.Generator, episodes: int) -> Trial:
    """Estimated rewards"""
    game = random_game(rng, random_moves(rng, STATES, ACTIONS, ACTIONS), horizon=STEPS, reward_noise=0.3)
    return finite(rng, episodes, game, estimated=True)


def unending(rng: np.random.Generator, episodes: int) -> Trial:
    """Unending, one series"""
    game = random_game(rng, random_moves(rng, STATES, ACTIONS, ACTIONS), discount=0.8)
    return finite(rng, episodes, game, series=True)


def patrolled(rng: np.random.Generator, episodes: int, game: torchsne.SecurityGame) -> Trial:
    """A log of random patrols and attacks."""
    run = torchsne.train_offline(
        game, torchsne.collect(game, episodes=episodes, seed=int(rng.integers(2**31)))
    )

    def kept(step: int, states: torch.Tensor) -> torchsne.Equilibrium:
        play = run.policy(step, states)
        evenly = torch.full_like(play.followers[0], 1 / game.num_actions[1])
        return torchsne.Equilibrium(play.leader, (evenly,), play.value, play.bound)

    base, planned, as_logged = (torchsne.evaluate(game, policy) for policy in (None, run.policy, kept))
    return Trial(run, base, planned - base, as_logged - base)


def security(rng: np.random.Generator, episodes: int) -> Trial:
    """Security, 4 targets"""
    signs = np.array([[-1, 1], [1, -1]])[..., None]
    rewards = signs * rng.uniform(0, 1, (STATES, 2, 2, TARGETS))
    moves = random_moves(rng, STATES, 2, TARGETS)
    game = torchsne.SecurityGame(rewards, moves, np.full(STATES, 1 / STATES), resources=1.5, horizon=STEPS)
    return patrolled(rng, episodes, game)


def wildlife(rng: np.random.Generator, episodes: int) -> Trial:
    """Security, 81 states and 20 steps (wildlife)"""
    return patrolled(rng, episodes, torchsne.games.wildlife())


class Bumps(torch.nn.Module):
    """Overlapping bumps along the stock, for each effort of the fleet."""

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        bumps = torch.softmax(-(((states - torch.linspace(0, 1, 9)) / 0.12) ** 2), 1)
        return torch.einsum("nk,bc->nbck", bumps, torch.eye(3).to(bumps)).flatten(2)[:, None]


def fishery(rng: np.random.Generator, episodes: int) -> Trial:
    """Infinite states (fishery)"""
    game = torchsne.games.fishery(horizon=STEPS)
    data = torchsne.collect(game, episodes=episodes, seed=int(rng.integers(2**31)))
    run = torchsne.train_offline(game, data, features=Bumps())
    grid = game.reference(GRID)
    plays = [run.policy(step, torch.linspace(0, 1, GRID).double()[:, None]) for step in range(STEPS)]
    leader = torch.stack([play.leader for play in plays])
    follower = torch.stack([play.followers[0] for play in plays])
    even = torch.full_like(leader, 1 / 3)
    base, planned, kept = (
        torchsne.evaluate(grid, Policy.from_strategies(*pair))
        for pair in ((even, even), (leader, follower), (leader, even))
    )
    return Trial(run, base, planned - base, kept - base, real=0.1 * base)


KINDS: list[Callable[[np.random.Generator, int], Trial]] = [
    *(separate, pooled, futile, linear, fitted),
    *(drifting, ring, noisy, unending, fishery),
    *(security, wildlife),
]


def share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.0%}" if flags else ""


def row(kind: Callable[[np.random.Generator, int], Trial], episodes: int, logs: int) -> list[Any]:
    trials = [kind(np.random.default_rng([episodes, log]), episodes) for log in range(logs)]
    covered = []
    for name in ("logged_value", "gain", "gain_as_logged"):
        pairs = [(getattr(trial.run, name), getattr(trial, name)) for trial in trials]
        covered.append(share([found.low <= truth <= found.high for found, truth in pairs]))
    resampled = [(*trial.bootstrap, trial.gain) for trial in trials if trial.bootstrap]
    return [
        kind.__doc__,
        episodes,
        *covered,
        f"{np.mean([trial.gain for trial in trials]):.2f}",
        f"{np.mean([trial.run.gain.high - trial.run.gain.low for trial in trials]):.2f}",
        share([trial.run.gain.low > 0 for trial in trials if trial.gain >= trial.real]),
        share([low <= gain <= high for low, high, gain in resampled]),
        f"{np.mean([high - low for low, high, _ in resampled]):.2f}" if resampled else "",
    ]


def main(logs: str = "200", *names: str) -> None:
    warnings.simplefilter("ignore")
    kinds = [kind for kind in KINDS if not names or kind.__name__ in names]
    header = ["games", "episodes", "`logged_value` covered", "`gain` covered", "`gain_as_logged` covered"]
    header += ["true gain", "width", "real gain shown", "bootstrap covered", "bootstrap width"]
    table(header, (row(kind, episodes, int(logs)) for kind in kinds for episodes in (50, 300)))


if __name__ == "__main__":
    main(*sys.argv[1:])
