"""Learning from a log with pessimism: the paper's PVI-SNE."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import nn

from torchsne._arrays import Array
from torchsne._config import Offline
from torchsne._errors import InputError
from torchsne._learn.backward import backward
from torchsne._learn.bonus import PESSIMISM, Bonus
from torchsne._learn.confidence import lower_bound
from torchsne._learn.coverage import (
    Case,
    Coverage,
    along,
    finite_coverage,
    occupancy,
    sampled_means,
    unsure_cases,
)
from torchsne._learn.decision import train_features
from torchsne._learn.estimates import EstimatedGame
from torchsne._learn.features import FeatureMap, feature_map
from torchsne._learn.finite import FiniteModel
from torchsne._learn.policies import LearnedPolicy
from torchsne._learn.responses import FixedOracle, Oracle
from torchsne._learn.sampled import SampledModel, Solver
from torchsne._learn.tally import Tally
from torchsne._play.dataset import Dataset, InMemory, Parts, Rows, Source, check_fit, rows_of
from torchsne._play.planning import optimum, scorer
from torchsne._play.policy import Policy, TablePolicy
from torchsne._play.rollouts import seeded
from torchsne._runs.folder import RunFolder, opened
from torchsne._runs.identity import digest, identity
from torchsne._runs.pictures import as_png, coverage_figure
from torchsne._storage import Location
from torchsne.games._base import Game, names_for
from torchsne.games._tabular import is_known, start_of

_PART_ROWS = 2**19
_SHOWN_CASES = 10


@dataclasses.dataclass(frozen=True, eq=False)
class OfflineRun:
    policy: Policy = dataclasses.field(repr=False)
    pessimistic_value: float
    """V-hat at the start. That it lies under the policy's true value is measured, not proven."""
    coverage: Coverage = dataclasses.field(repr=False)
    summary: dict[str, Any] = dataclasses.field(repr=False)
    """The run's figures, as `--json` prints them."""
    estimated_value: float | None = None
    """The policy's value under the regression with no bonus, in a finite game."""
    lower_bound: float | None = None
    """With `confidence`: a proven bound on the policy's value."""
    unsure: tuple[Case, ...] = dataclasses.field(default=(), repr=False)
    """With estimated rewards: the cases on the path whose rewards or response the log leaves open."""
    run_dir: Path | None = None


class _Memory(Source):
    def __init__(self, data: Dataset) -> None:
        self._data = data

    def _parts(self, game: Game) -> contextlib.nullcontext[Parts]:
        check_fit(self._data, game)
        return contextlib.nullcontext(InMemory(lambda: rows_of(self._data, game, _PART_ROWS)))

    def _fingerprint(self) -> str:
        return f"{len(self._data)} episodes, contents {digest(vars(self._data).values())}"


def as_source(data: Dataset | Source) -> Source:
    if not isinstance(data, Dataset | Source):
        raise InputError(
            f"data is a {type(data).__name__}. Pass a torchsne.Dataset(states, actions), or torchsne.Shards."
        )
    return data if isinstance(data, Source) else _Memory(data)


def _log_steps(folder: RunFolder | None, curves: Float[Array, "4 H"]) -> None:
    tags = "train/value", "train/bonus", "coverage/width", "coverage/thin_share"
    for step, values in enumerate(curves.T.tolist()):
        if folder is not None:
            folder.events.scalars(step, dict(zip(tags, values)))


def _finite(
    game: Game, parts: Parts, features: FeatureMap | None, settings: Offline, folder: RunFolder | None
) -> OfflineRun:
    oracle, names = Oracle(settings), names_for(game)
    model = FiniteModel(game, features, settings.stationary, oracle)
    count = functools.partial(Tally.of, layout=model.layout, horizon=game.horizon, states=len(model.rows))
    tally = functools.reduce(Tally.merged, parts.map(count))
    visits = tally.visits()
    episodes, initial = int(visits[0].sum()), start_of(game, visits[0].sum(1))
    model.start_from(tally)
    backward(model, Bonus.of(settings, PESSIMISM, model.dim, game.horizon, episodes, model.one_hot))

    solution, chances = model.solution(), occupancy(model, initial)
    coverage, thin = finite_coverage(model, tally, chances, names)
    values = (chances.sum(2) * solution.value).sum(1)
    _log_steps(
        folder, np.stack([values, along(model, chances, "bonus"), coverage.width, coverage.thin_share])
    )
    model.oracle = FixedOracle(settings, solution.strategies)
    backward(model, Bonus())
    summary = {"episodes": episodes, "pessimistic_value": float(initial @ solution.value[0])}
    summary["estimated_value"] = float(initial @ model.outcomes[0].solution.value)
    if settings.confidence is not None:
        bound = lower_bound(model.table, tally, settings.stationary, solution.strategies, settings.confidence)
        summary["lower_bound"] = float(initial @ bound)
    if is_known(game):
        summary["policy_value"] = scorer(game)(solution.strategies)
        summary["optimal_value"] = float(initial @ optimum(game, settings).value[0])
    unsure = unsure_cases(game, oracle, chances) if isinstance(game, EstimatedGame) else ()
    if folder is not None:
        folder.events.image("coverage/log", as_png(coverage_figure(visits.sum(2), thin, names.states)))
        folder.checkpoint({"visits": visits.sum(2), "thin": thin})
    figures = summary["estimated_value"], summary.get("lower_bound"), unsure
    return OfflineRun(TablePolicy(solution, names), summary["pessimistic_value"], coverage, summary, *figures)


def _first_steps(rows: Rows) -> int:
    return int((rows.steps == 0).sum())


def _sampled(
    game: Game, parts: Parts, features: FeatureMap, settings: Offline, folder: RunFolder | None
) -> OfflineRun:
    model = SampledModel(Solver(game, features, Oracle(settings, quick=True)), parts, settings.stationary)
    episodes = sum(parts.map(_first_steps)) if settings.bonus == "paper" else 1
    backward(model, Bonus.of(settings, PESSIMISM, features.dim, game.horizon, episodes, one_hot=False))
    model.look_at_start()
    _log_steps(folder, means := sampled_means(model))
    summary = {"episodes": int(model.seen[0].totals[0]), "pessimistic_value": float(means[0, 0])}
    policy = LearnedPolicy(game, features.module, model.plan(), settings, features.state_type)
    return OfflineRun(
        policy, float(means[0, 0]), Coverage(torch.tensor(means[2]), torch.tensor(means[3])), summary
    )


def _describe(run: OfflineRun, game: Game) -> dict[str, Any]:
    coverage = run.coverage
    summary = {
        "mean_width": float(coverage.width[:-1].mean().nan_to_num()),
        "thin_share": float(coverage.thin_share[:-1].mean().nan_to_num()),
        "thin_cases": [case._asdict() for case in coverage.thin[:_SHOWN_CASES]],
        "unlogged_actions": coverage.unlogged_actions,
    }
    if isinstance(game, EstimatedGame):
        unsure = [case._asdict() for case in run.unsure[:_SHOWN_CASES]]
        return {
            "horizon": game.horizon,
            "coverage": summary,
            "unknown_rewards": game.unknown,
            "unsure_cases": unsure,
        }
    return {"horizon": game.horizon, "coverage": summary}


def train_offline(
    game: Game,
    data: Dataset | Source,
    *,
    features: nn.Module | None = None,
    run_dir: Location | None = None,
    resume: bool = False,
    **settings: Any,
) -> OfflineRun:
    """Learn the leader's policy from a log. The game gives the rewards; its transitions are not used.

    Args:
        data: A `Dataset`, or `Shards`.
        features: A module from states to `[n, A, *B, d]`. None is one-hot, for finite states. A module with
            trainable parameters is fitted in place first.
        run_dir: The folder for the curves and the policy. Without one, nothing is written.
        resume: Accept a folder that holds this same run, and do it again.
        settings: Those of `train_online`, and `confidence`.
    """
    chosen, source = Offline.of(**settings), as_source(data)
    mapping = feature_map(game, features, chosen)
    if chosen.confidence is not None and game.num_states is None:
        raise InputError(
            "confidence is proven only for finite states, and this game has no num_states. Leave it out."
        )
    if chosen.confidence is not None and isinstance(game, EstimatedGame):
        raise InputError(
            "confidence is proven only for known rewards, and these are estimated. Give payoffs, or leave "
            "it out."
        )
    if mapping is not None and mapping.trainable and not isinstance(data, Dataset):
        raise InputError(
            "Shards need fixed features. Fit the encoder on a Dataset, then call requires_grad_(False) on it."
        )

    with (
        source._parts(game) as parts,
        opened(
            run_dir,
            lambda: identity("offline", game, features, chosen, data=source._fingerprint()),
            resume,
            None,
        ) as folder,
    ):
        losses = None
        if mapping is not None:
            mapping(parts.first().states[:1])
            if mapping.trainable and isinstance(data, Dataset):
                solver, events = (
                    Solver(game, mapping, Oracle(chosen, quick=True)),
                    folder.events if folder else None,
                )
                losses = train_features(
                    solver, next(rows_of(data, game)), chosen, seeded(chosen.seed), events
                )
        if mapping is not None and game.num_states is None:
            run = _sampled(game, parts, mapping, chosen, folder)
        else:
            run = _finite(game, parts, mapping, chosen, folder)
        run.summary.update(zip(("encoder_train_loss", "encoder_held_out_loss"), losses or ()))
        if folder is not None:
            folder.events.scalars(
                0,
                {
                    f"eval/{name}": value
                    for name, value in run.summary.items()
                    if name.endswith(("value", "bound"))
                },
            )
        run.summary.update(_describe(run, game))
        if folder is None:
            return run
        folder.finish(run.summary, run.policy)
    return dataclasses.replace(run, run_dir=folder.path)
