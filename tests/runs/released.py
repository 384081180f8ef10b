"""Seeded runs through public names only, and the writer of `format_1/more`.

Run with the first release installed, `python tests/runs/released.py FOLDER` stores a run of each kind
part-way, and records what that release gave for the whole run.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import torchsne
from torchsne import games, nn

STOP, END = 20, 40
STATES = [[0.3], [0.55], [0.8]]


def small_linear():
    return games.linear(states=4, actions=2, dim=3, horizon=3)


def small_encoder():
    return nn.MLPEncoder(1, (3, 3), 4, hidden=4)


def polynomials():
    return nn.PolynomialFeatures(1, (1, 3), 1, low=0, high=1)


def noisy_chain():
    return games.chain(states=2, horizon=2, reward_noise=0.05)


ONLINE = {
    "counts": lambda: (games.patrol(horizon=3), {}),
    "pooled": lambda: (games.chain(states=3, horizon=4), {"stationary": True, "bonus": "random", "seed": 3}),
    "dense": lambda: (small_linear(), {"features": small_linear().features}),
    "paper": lambda: (small_linear(), {"bonus": "paper", "beta": 0.5, "epsilon": 0.05}),
    "several": lambda: (games.taxation(horizon=2), {"bonus": "span"}),
    "sampled": lambda: (games.fishery(horizon=3), {"features": polynomials()}),
}
OFFLINE = {
    "finite": lambda: (games.chain(states=3, horizon=4), {"bonus": "span", "confidence": 0.9}),
    "linear": lambda: (small_linear(), {"features": small_linear().features, "bonus": "paper", "beta": 0.3}),
    "vector": lambda: (games.fishery(horizon=3), {"features": polynomials(), "bonus": "span"}),
}
EXPLORING = {
    "explore": lambda **options: torchsne.explore(noisy_chain(), 60, **options),
    "commit": lambda **options: torchsne.explore_then_commit(noisy_chain(), 60, accuracy=5, **options),
}


def online(name, episodes, **options):
    game, settings = ONLINE[name]()
    return torchsne.train_online(game, episodes, **{**options, **settings})


def offline(name, **options):
    game, settings = OFFLINE[name]()
    return torchsne.train_offline(game, torchsne.collect(game, episodes=30), **{**options, **settings})


def with_encoder(episodes, **options):
    return torchsne.train_online(games.fishery(horizon=2), episodes, features=small_encoder(), **options)


def pessimistic_policy():
    game = games.fishery(horizon=3)
    return torchsne.train_offline(game, torchsne.collect(game, episodes=200), features=polynomials()).policy


def swept(folder, seeds):
    return torchsne.sweep(
        games.chain(states=2, horizon=2), run_dir=folder, seeds=seeds, episodes=5, workers=1
    )


def record(folder):
    expected = {}
    for name in ONLINE:
        online(name, STOP, run_dir=folder / name)
        expected[name] = online(name, END).returns.tolist()
    for name in OFFLINE:
        expected[name] = offline(name, run_dir=folder / name).pessimistic_value
    for name, train in EXPLORING.items():
        expected[name] = train(run_dir=folder / name).summary
    expected["encoder"] = with_encoder(END, run_dir=folder / "encoder").returns.tolist()
    swept(folder / "sweep", 1)

    policy = pessimistic_policy()
    policy.save(folder / "pessimistic.pt")
    expected["pessimistic"] = policy(0, STATES).value.tolist()
    learner = torchsne.OnlineLearner(ONLINE["counts"]()[0], STOP)
    table = learner.fit().policy
    head = nn.LSVIHead(2, ridge=3).fit(torch.eye(2), np.array([4.0, 8.0]))
    modules = {
        "learned": policy,
        "table": table,
        "head": head,
        "encoder": small_encoder(),
        "learner": learner,
    }
    torch.save({name: module.state_dict() for name, module in modules.items()}, folder / "state_dicts.pt")
    (folder / "expected.json").write_text(json.dumps(expected))

    # The curves are large, and `format_1/run` has a file of them.
    for path in folder.rglob("events.*"):
        path.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    record(Path(sys.argv[1]))
