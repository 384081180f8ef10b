"""The checks that start Ray. test_ray.py runs this file in a network namespace that has only loopback."""

import os
import socket
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchsne
from tests.io.test_shards import write_shards
from torchsne import Shards, games, sweep, train_offline


def local(folder):
    with pytest.raises(torchsne.InputError, match="No Ray cluster answers at '127.0.0.1:1'"):
        sweep(games.chain(), run_dir=folder / "none", ray_address="127.0.0.1:1")
    result = sweep(games.chain(), run_dir=folder / "ray", seeds=2, episodes=30, ray=True)
    assert result.results["regret"].tolist() == [
        torchsne.train_online(games.chain(), 30, seed=k).summary["regret"] for k in (0, 1)
    ]


def two_nodes(folder):
    from ray.cluster_utils import Cluster

    size = {"num_cpus": 1, "object_store_memory": 10**8}
    cluster = Cluster(initialize_head=True, head_node_args={**size, "include_dashboard": False})
    try:
        doomed = cluster.add_node(**size)
        doomed_id, driver = doomed.node_id, os.getpid()

        def on_doomed_node():
            import ray

            return os.getpid() != driver and ray.get_runtime_context().get_node_id() == doomed_id

        class Fatal(torchsne.nn.PolynomialFeatures):
            """Kills the first worker that calls it."""

            def forward(self, states):
                if os.getpid() != driver and not (folder / "worker killed").exists():
                    (folder / "worker killed").touch()
                    os.kill(os.getpid(), 9)
                return super().forward(states)

        game = games.fishery(horizon=3)
        data, shards = write_shards(game, folder / "log"), Shards(folder / "log", ray_address=cluster.address)
        whole, parts = (train_offline(game, log, features=Fatal(1, (3, 3))) for log in (data, shards))
        assert (folder / "worker killed").exists()
        assert parts.summary["episodes"] == len(data)
        torch.testing.assert_close(parts.policy.state_dict(), whole.policy.state_dict(), atol=1e-9, rtol=0)

        def stalling():
            """A trial on the second node waits there until the node is taken away."""
            if on_doomed_node():
                (folder / "node busy").touch()
                time.sleep(600)
            while os.getpid() != driver and not (folder / "node busy").exists():
                time.sleep(0.1)
            return games.chain()

        def remove_node():
            while not (folder / "node busy").exists():
                time.sleep(0.1)
            cluster.remove_node(doomed)

        threading.Thread(target=remove_node, daemon=True).start()
        result = sweep(stalling, run_dir=folder / "ray", seeds=4, episodes=30, ray_address=cluster.address)
        pd.testing.assert_frame_equal(
            result.results,
            sweep(games.chain, run_dir=folder / "here", seeds=4, episodes=30, workers=1).results,
        )
    finally:
        cluster.shutdown()


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], (
        "Ray may start only where there is no network."
    )
    {"local": local, "two_nodes": two_nodes}[sys.argv[1]](Path(sys.argv[2]))
