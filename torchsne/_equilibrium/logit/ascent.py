"""Newton's method for the best commitment near a start, against one logit follower.

With chances p, the leader's payoffs u from the responses and f = p.u, a move that changes the scores by z and
those payoffs by e has slope E[e] + Cov(z, u) and curvature 2 Cov(z, e) + E[(u - f)(z - E z)^2], all under p.
"""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit.face import Face, choose_face, copy, longest_step, newton_move, place_trial
from torchsne._equilibrium.logit.games import Games, Play, earn
from torchsne._equilibrium.threads import Stop
from torchsne._jit import inner, kernel

_ITERATIONS = 200  # With more for each action that may enter or leave. Most ascents take under 10.
_BACKTRACKS = 30
_SUFFICIENT = 1e-4  # Armijo's share of the gain that the slope promises.
_ROUNDING = 1e-15  # The value's relative error.
_CONVERGED = 1e-14  # A relative gain so small that one more Newton step leaves only rounding error.
_NEGLIGIBLE = 1e-22  # The same, in units of the leader's range, for a value that nears the greatest payoff.
_RISE = 2.0  # How far a step may raise the score of a response that already matters.


@inner
def _fill_gradient(game: Games, play: Play, face: Face) -> None:
    types, actions, responses = game.leader.shape
    for a in range(actions):
        total = 0.0
        for k in range(types):
            slope = 0.0
            for b in range(responses):
                advantage = play.paid[k, b] - play.earned[k]
                slope += play.chance[k, b] * (game.leader[k, a, b] + advantage * game.scores[k, a, b])
            total += game.shares[k] * slope
        face.gradient[a] = total


@inner
def _mean_score(game: Games, play: Play, k: int, a: int) -> float:
    mean = 0.0
    for b in range(game.scores.shape[2]):
        mean += play.chance[k, b] * game.scores[k, a, b]
    return mean


@inner
def _fill_curvature(game: Games, play: Play, face: Face, size: int) -> None:
    types, _, responses = game.leader.shape
    pivot = face.actions[0]
    for i in range(1, size):
        for j in range(1, i + 1):
            face.curvature[i, j] = 0.0
    means = face.move  # Not yet in use.
    for k in range(types):
        for i in range(size):
            means[i] = _mean_score(game, play, k, face.actions[i])
        for b in range(responses):
            weight = game.shares[k] * play.chance[k, b]
            if weight == 0:
                continue
            advantage = play.paid[k, b] - play.earned[k]
            base_score = game.scores[k, pivot, b] - means[0]
            base_paid = game.leader[k, pivot, b]
            for i in range(1, size):
                score = game.scores[k, face.actions[i], b] - means[i] - base_score
                paid = game.leader[k, face.actions[i], b] - base_paid + advantage * score
                for j in range(1, i + 1):
                    other_score = game.scores[k, face.actions[j], b] - means[j] - base_score
                    other_paid = game.leader[k, face.actions[j], b] - base_paid
                    face.curvature[i, j] -= weight * (score * other_paid + paid * other_score)


@inner
def _short_of_walls(game: Games, play: Play, face: Face, size: int, step: float) -> float:
    """Shorten the step to where a response first starts to matter.

    At a high rationality the curvature gives no warning of a region's boundary. A response whose score rises
    at rate r starts to change the slope when its chance is about 1 / r.
    """
    types, _, responses = game.leader.shape
    for k in range(types):
        likeliest = 0
        while likeliest < responses - 1 and play.score[k, likeliest] < 0:
            likeliest += 1
        for b in range(responses):
            rate = 0.0
            for i in range(size):
                a = face.actions[i]
                rate += face.move[i] * (game.scores[k, a, b] - game.scores[k, a, likeliest])
            if rate * step > _RISE:
                headroom = max(0.0, -np.log(rate) - play.score[k, b])
                step = min(step, (headroom + _RISE) / rate)
    return step


@inner
def _ascend(game: Games, commitment: Float[Array, "A"], play: Play, face: Face) -> float:
    """Move the commitment up to a local maximum, and give its value. That never falls beyond rounding."""
    value = earn(game, commitment, play)
    for _ in range(_ITERATIONS + 4 * len(commitment)):
        _fill_gradient(game, play, face)
        size = choose_face(commitment, game.rows, face)
        _fill_curvature(game, play, face, size)
        slope = newton_move(commitment, face, size)
        if not slope > 0:
            break
        converged = slope < _CONVERGED * abs(value) + _NEGLIGIBLE
        step = _short_of_walls(game, play, face, size, longest_step(commitment, face, size))
        accepted = False
        for _ in range(_BACKTRACKS):
            place_trial(commitment, face, size, step)
            reached = earn(game, face.trial, play)
            accepted = reached - value >= _SUFFICIENT * step * slope - _ROUNDING * abs(value)
            if accepted or converged:
                break
            step *= 0.3
        if accepted:
            copy(face.trial, commitment)
            value = reached
        if converged or not accepted:
            break
    return value


@kernel
def search(
    games: Games,
    starts: Float[Array, "n starts A"],
    play: Play,
    face: Face,
    stop: Stop,
    commitments: Float[Array, "n A"],
    values: Float[Array, "n"],
) -> None:
    """Ascend from every start, in place, and keep what beats `values`. A start of all zeros is skipped."""
    for g in range(len(starts)):
        game = Games(games.leader[g], games.scores[g], games.shares, games.rows[g], games.columns[g])
        for s in range(starts.shape[1]):
            if stop[0]:
                return
            total = 0.0
            for a in range(starts.shape[2]):
                total += starts[g, s, a]
            if total > 0:
                value = _ascend(game, starts[g, s], play, face)
                # Among equals the first stays, so that rounding error doesn't choose.
                if value - _CONVERGED * abs(value) > values[g]:
                    values[g] = value
                    copy(starts[g, s], commitments[g])
