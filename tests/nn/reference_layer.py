"""The layer's answer by SciPy alone, and the error of a layer's gradients against its finite differences."""

import numpy as np
import scipy.optimize
import scipy.special
import torch


def program(payoffs, response):
    """The leader's payoffs against the response, and what each deviation would lose."""
    rows = []
    for follower, own in enumerate(response):
        table = payoffs[1 + follower]
        for action in range(table.shape[1 + follower]):
            if action != own:
                other = (*response[:follower], action, *response[follower + 1 :])
                rows.append(table[:, *response] - table[:, *other])
    return payoffs[0][:, *response], np.array(rows)


def linear(c, rows):
    return scipy.optimize.linprog(-c, -rows, np.zeros(len(rows)), np.ones((1, len(c))), [1])


def smoothed(c, rows, smoothing, duals):
    """L-BFGS-B on the dual, then MINPACK on the binding rows. The optimality conditions are asserted."""

    def dual(duals):
        logits = (c + duals @ rows) / smoothing
        return smoothing * scipy.special.logsumexp(logits), rows @ scipy.special.softmax(logits)

    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 5000}
    bounds = [(0, None)] * len(rows)
    duals = scipy.optimize.minimize(dual, duals, jac=True, bounds=bounds, options=options).x
    binding = duals > 0

    def commitment(own):
        return scipy.special.softmax((c + own @ rows[binding]) / smoothing)

    own = duals[binding]
    if binding.any():
        own = scipy.optimize.root(lambda own: rows[binding] @ commitment(own), own, tol=1e-15).x
    x = commitment(own)
    assert (own >= 0).all() and (rows @ x >= -1e-12).all() and abs(own @ rows[binding] @ x) < 1e-12
    return x


def answer(payoffs, response, smoothing):
    """The commitment, and then the value."""
    c, rows = program(payoffs, response)
    vertex = linear(c, rows)
    x = smoothed(c, rows, smoothing, -vertex.ineqlin.marginals) if smoothing else vertex.x
    return np.append(x, c @ x)


def random_games(count, shape, seed):
    """`[players, count, *shape]`. In every other game the followers oppose the leader, so more rows bind."""
    payoffs = np.random.default_rng(seed).uniform(-1, 1, (len(shape), count, *shape))
    if len(shape) == 2:
        payoffs[1:, ::2] = 0.3 * payoffs[1:, ::2] - payoffs[0, ::2]
    else:  # With a common interest they have a pure equilibrium.
        payoffs[2:] = payoffs[1]
    return payoffs


def errors(layers, payoffs, step=1e-7):
    """`[layers, games]`: the worst error in the answer and, along a random direction, in its derivative."""
    nudge = np.random.default_rng(0).normal(size=payoffs.shape)
    tensors = torch.tensor(payoffs, requires_grad=True)
    found = []
    for layer in layers:
        equilibrium = layer(*tensors)
        outputs = torch.cat([equilibrium.leader, equilibrium.value[:, None]], 1)
        gradients = [torch.autograd.grad(part.sum(), tensors, retain_graph=True)[0] for part in outputs.T]
        slopes = [(gradient.numpy() * nudge).sum((0, *range(2, nudge.ndim))) for gradient in gradients]
        found.append((outputs.detach().numpy(), np.transpose(slopes)))

    worst = np.zeros((len(layers), payoffs.shape[1]))
    for g in range(payoffs.shape[1]):
        response = tuple(int(strategy[g].argmax()) for strategy in equilibrium.followers)
        above = answer(payoffs[:, g] + step * nudge[:, g], response, layer.smoothing)
        below = answer(payoffs[:, g] - step * nudge[:, g], response, layer.smoothing)
        numeric = (above - below) / (2 * step)
        for k, (outputs, slopes) in enumerate(found):
            error = np.abs(slopes[g] - numeric).max() / max(1, np.abs(numeric).max())
            worst[k, g] = max(error, np.abs(outputs[g] - (above + below) / 2).max())
    return worst
