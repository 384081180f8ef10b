"""How often the logged followers did what a model predicts: a line of every offline summary."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._config import Following, Sees
from torchsne._fitting.best import best_choices, exactly_best
from torchsne._fitting.commitments import totals_by
from torchsne._fitting.foresight import farsighted_payoffs
from torchsne._fitting.habits import Habits
from torchsne._fitting.situations import Situations, condensed, situations_of, stage_games_of
from torchsne.followers import SUQR, Farsighted, FollowerModel, Logit, Rational
from torchsne.followers._choosing import bare_model
from torchsne.games._base import Game, layout_for

_TOLERATED = 0.1
"""A model fits badly if it misplaces more than this share of the choices, beyond what chance explains."""
_BETTER = 0.05
"""Another sight is worth a try if it misplaces this much less."""
CERTAIN = 1 - 1e-3
"""A model that expects this much agreement predicts choices, and not their chances."""
_MOST_CELLS = 2**18
_MOST_EQUILIBRIA = 2**8
"""Several followers need an equilibrium in each situation, which takes far longer."""
_SECONDS_A_GAME = 0.02
_SIMULATIONS = 3
_OTHER_SIGHT: dict[Sees, Sees] = {"commitment": "action", "action": "commitment"}


class _Measure(NamedTuple):
    agreement: float
    """The share of the choices that were the model's likeliest."""
    expected: float
    """What that would be if the model were true."""
    misplaced: float
    """The share of the choices that the model cannot account for."""
    doubt: float
    """How much of that may be chance."""


def _sample(habits: Habits, game: Game) -> tuple[Habits, Float[Array, "n"]]:
    """Few enough situations to be quick, and how many each stands for. Busy ones are likelier to be kept."""
    layout = layout_for(game)
    room = max(_MOST_CELLS // (layout.cells * len(layout.shares)), _MOST_EQUILIBRIA)
    if layout.followers > 1:
        room = _MOST_EQUILIBRIA
    if len(habits.steps) <= room:
        return habits, np.ones(len(habits.steps))
    # The leader's frequencies are estimated from all the steps of a state, so those stay together.
    units = habits.places() if habits.commitments is None else np.arange(len(habits.steps))
    visits = totals_by(units, habits.counts.sum(1))
    wanted = max(room * len(visits) / len(units), 2**5)
    chances = np.minimum(wanted * visits / visits.sum(), 1.0)
    edges = np.floor(np.cumsum([0.5, *chances]))  # Systematic sampling.
    kept = np.flatnonzero((np.diff(edges) > 0)[units])
    return habits.take(kept), 1 / chances[units[kept]]


def _chances(model: FollowerModel, situations: Situations, index: Array) -> Float[Array, "k J"]:
    stages = situations.stages.take(index)
    strategies = model.answer(situations.leader[index], stages, situations.commitments[index]).strategies
    chances = stages.layout.joint(strategies).sum(1)
    return np.asarray(chances / chances.sum(1, keepdims=True))


def _best_responses(
    model: Rational, situations: Situations, chosen: Float[Array, "n J"], slack: Float[Array, "n"]
) -> Bool[Array, "n J"]:
    """Any best response counts. For several followers, any pure equilibrium, and the model's mixed one."""
    accepted = best_choices(situations, chosen, slack)
    unexplained = np.flatnonzero((chosen * ~accepted).any(1))
    if situations.stages.layout.followers > 1 and not model.pure and len(unexplained):
        quick = dataclasses.replace(model, time_limit=min(model.time_limit, _SECONDS_A_GAME))
        accepted[unexplained] |= _chances(quick, situations, unexplained) > 1e-9
    return accepted


def _against_chances(chances: Array, chosen: Array, weights: Array, places: Array) -> _Measure:
    """Compare both how often the likeliest action was taken, and each state's frequencies."""
    visits = chosen.sum(1)
    total = weights @ visits
    greatest = chances.max(1)
    likeliest = chances >= greatest[:, None] - 1e-9
    agreement = weights @ ((chosen * likeliest).sum(1) / likeliest.sum(1)) / total
    expected = weights @ (visits * greatest) / total

    def distance(counts: Array) -> float:
        surplus = totals_by(places, weights[:, None] * (counts - visits[:, None] * chances))
        return float(np.abs(surplus).sum() / (2 * total))

    rng = np.random.default_rng(0)
    by_chance = np.mean([distance(rng.multinomial(visits.astype(int), chances)) for _ in range(_SIMULATIONS)])
    misplaced = max(abs(agreement - expected), distance(chosen) - by_chance)
    doubt = 2 * np.sqrt(weights**2 @ (visits * greatest * (1 - greatest))) / total
    return _Measure(float(agreement), float(expected), float(misplaced), float(doubt))


def _measure(log: Habits, game: Game, model: FollowerModel, sees: Sees) -> _Measure:
    looks_ahead = bool(model._foresight) and game.num_states is not None
    # Under an estimated commitment, a tie that is broken differently at each step needs the steps apart.
    by_step = isinstance(model, Rational) and sees == "commitment" and log.commitments is None
    habits, weights = _sample(log if looks_ahead or by_step else condensed(log, game, sees), game)
    leader, stages = stage_games_of(habits, game)
    slack = np.zeros(len(leader))
    if looks_ahead:
        payoffs, slack = farsighted_payoffs(log, habits, game, model._foresight)
        stages = stages._replace(followers=payoffs)
    situations = situations_of(habits, (leader, stages), sees)
    chosen = situations.chosen()
    weights = weights[situations.origins]
    if isinstance(model, Rational) and type(model).respond is Rational.respond:
        accepted = _best_responses(model, situations, chosen, slack[situations.origins])
        shares = weights[:, None] * chosen / (weights @ chosen.sum(1))
        agreement = float(shares[accepted].sum())
        if 1 - agreement > _TOLERATED and stages.layout.followers == 1:
            # They err anyway, so the benefit of the doubt would only flatter them.
            agreement = float(shares[exactly_best(situations)].sum())
        return _Measure(agreement, 1.0, 1 - agreement, 0.0)
    chances = _chances(model, situations, np.arange(len(chosen)))
    return _against_chances(chances, chosen, weights, situations.places)


def _advice(
    habits: Habits, game: Game, model: FollowerModel, sees: Sees, found: _Measure, fitted: bool
) -> str:
    covering = layout_for(game).resources is not None
    options = []
    if not fitted:
        options.append("--follower-model fitted")
    if covering and not (fitted and isinstance(model, SUQR)):
        options.append("--follower-model fitted:suqr")
    if not covering:
        other = _OTHER_SIGHT[sees]
        if _measure(habits, game, model, other).misplaced < found.misplaced - _BETTER:
            options.append(f"--sees {other}")
        elif other == "action":
            options.append("--sees action if they see the leader's action before they choose")
    if not options:
        return "Check the followers' payoffs: no option here explains what they did."
    advice = f"Try {(', or ' if covering else ', and ').join(options)}."
    return f"{advice} Check the followers' payoffs too." if fitted else advice


def _caveats(habits: Habits, game: Game, model: FollowerModel, sees: Sees) -> list[str]:
    caveats = []
    if sees == "commitment" and habits.commitments is None:
        if layout_for(game).resources is not None:
            caveats.append("The log gives no coverages, so how often attacks met cover stands in, roughly.")
        elif game.num_actions[0] > 1:
            caveats.append("The log gives no commitments, so the leader's frequencies stand in.")
    if model._foresight:
        caveats.append(
            "Their next values are estimated from the logged play."
            if game.num_states is not None
            else "Without finite states this looks only at each step's payoffs, so it can't judge foresight."
        )
    return caveats


def _label(model: FollowerModel) -> str:
    if type(model) is Logit:
        return f"Logit({model._number:.3g})"
    if type(model) is SUQR:
        return f"SUQR({model.coverage:.3g}, {model.reward:.3g}, {model.penalty:.3g})"
    if type(model) is Farsighted:
        return f"Farsighted({model.discount:.3g})"
    return "the rational model" if type(model) is Rational else type(model).__name__


def _in_words(found: _Measure, label: str) -> tuple[str, str]:
    """How well the model agrees with the log, and what it gets wrong."""
    if found.expected >= CERTAIN:
        return (
            f"The logged followers did what {label} predicts {found.agreement:.0%} of the time.",
            f"it cannot account for {found.misplaced:.0%} of their choices",
        )
    return (
        f"The model {label} gives each choice a chance. The logged followers made its likeliest choice "
        f"{found.agreement:.0%} of the time; if it were true, that would be {found.expected:.0%}.",
        f"{found.misplaced:.0%} of their choices would have to change for the log to match its chances",
    )


def _checked(habits: Habits, game: Game, model: FollowerModel, sees: Sees, fitted: bool) -> dict[str, Any]:
    found = _measure(habits, game, model, sees)
    judged = not model._foresight or game.num_states is not None
    fits_badly = judged and found.misplaced > _TOLERATED + found.doubt
    agreement, misfit = _in_words(found, _label(model))
    sentences = [agreement, *_caveats(habits, game, model, sees)]
    if fits_badly:
        sentences.append(f"The model fits badly: {misfit}, so the policy may earn far less than is claimed.")
        sentences.append(_advice(habits, game, model, sees, found, fitted))
    return {
        "agreement": min(found.agreement, 1.0),
        "expected_agreement": min(found.expected, 1.0),
        "fits_badly": bool(fits_badly),
        "text": " ".join(sentences),
    }


def check_of(habits: Habits, game: Game, settings: Following, *, fitted: bool = False) -> dict[str, Any]:
    """`summary["followers"]`. It never raises or warns: if the check fails, `agreement` is None.

    Args:
        settings: With the model that the run assumed.
        fitted: That model was fitted to this log, so fitting is no remedy.
    """
    model = bare_model(settings)
    line: dict[str, Any] = {"model": model._name, "sees": settings.sees}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return line | _checked(habits, game, model, settings.sees, fitted)
    except Exception as error:  # A user's model may raise anything, and the run's result must not be lost.
        text = f"The follower model could not be checked against the log. {error}"
        return line | {"agreement": None, "expected_agreement": None, "fits_badly": False, "text": text}
