import copy

import numpy as np
import pytest
import torch

import torchsne
from torchsne.nn import LSVIHead, MLPEncoder, OneHotFeatures, PolynomialFeatures, RandomFourierFeatures

X, Y, QUERY = (
    torch.from_numpy(np.random.default_rng(0).normal(size=shape)) for shape in ((30, 4), 30, (2, 5, 4))
)


def test_mean_and_width_are_the_ridge_formulas():
    inverse = np.linalg.inv((X.T @ X).numpy() + 2 * np.eye(4))
    for head in (
        LSVIHead(4, ridge=2).fit(X, Y),
        LSVIHead(4, ridge=2).update(X[:9], Y[:9]).update(X[9:], Y[9:]),
    ):
        mean, width = head(QUERY)
        np.testing.assert_allclose(mean, QUERY.numpy() @ inverse @ (X.T @ Y).numpy())
        np.testing.assert_allclose(width**2, np.einsum("...i,ij,...j", QUERY, inverse, QUERY))
        assert head.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1])


def test_counts_equal_dense_one_hot_features():
    index = torch.arange(30) % 7 // 2
    counts, dense = LSVIHead(5, one_hot=True).fit(index, Y), LSVIHead(5).fit(torch.eye(5)[index], Y)
    torch.testing.assert_close(counts(torch.arange(5)), dense(torch.eye(5).double()))
    assert counts.gram.shape == (5,)


def test_the_fit_is_differentiable():
    inputs = [part.clone().requires_grad_() for part in (X, Y, QUERY)]
    assert torch.autograd.gradcheck(lambda x, y, query: LSVIHead(4).fit(x, y)(query), inputs)


def test_it_is_a_real_module():
    head, other = LSVIHead(4).fit(X.clone().requires_grad_(), Y), LSVIHead(4)
    other.load_state_dict(head.state_dict())
    for twin in (other, copy.deepcopy(head), copy.deepcopy(head).to(torch.float32)):
        torch.testing.assert_close(twin(QUERY), head(QUERY), atol=1e-5, rtol=0)
    assert head(QUERY.float())[0].dtype == torch.float32


def test_bad_samples_change_nothing():
    head = LSVIHead(4).fit(X, Y)
    for features, targets, message in (
        (X, Y[1:], "targets has shape"),
        (X / 0, Y, "features has"),
        (X.T, Y, "last axis"),
    ):
        with pytest.raises(torchsne.InputError, match=message):
            head.update(features, targets)
    torch.testing.assert_close(head.gram, X.T @ X)


@pytest.mark.parametrize("kind", [PolynomialFeatures, RandomFourierFeatures, MLPEncoder])
def test_vector_features_have_norm_at_most_one(kind):
    before = torch.random.get_rng_state()
    features = kind(4, (3, 1))(X.clamp(-1, 1))
    assert features.shape[:3] == (30, 3, 1)
    assert features.norm(dim=-1).max() <= 1 + 1e-6
    assert torch.equal(before, torch.random.get_rng_state())


def test_fourier_features_approximate_the_gaussian_kernel():
    features = RandomFourierFeatures(1, (1, 1), 4000, bandwidth=0.25, low=0, high=1)([[0.0], [0.25]])[:, 0, 0]
    assert features[0] @ features[1] == pytest.approx(np.exp(-0.5), abs=0.03)


def test_one_hot_features_are_the_identity():
    assert torch.equal(OneHotFeatures(3, (2, 1))(torch.arange(3)).reshape(6, 6), torch.eye(6).double())
