"""Build a log and a payoffs table from a panel of cracker purchases (Jain, Vilcassim and Chintagunta, 1994).

    python scripts/examples/cracker_prices.py Cracker.csv --out cracker

The file is the R package Ecdat's, in github.com/vincentarelbundock/Rdatasets. The log is real. The payoffs
are a model with an assumed cost, so the result is no finding about prices. docs/cracker.md explains both.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_softmax

TIERS = ["t1", "t2", "t3", "t4"]
"""The quartiles of the leader's price, cheapest first."""
COST_SHARE = 0.5
"""The leader's cost is assumed to be this share of its mean price."""
CENTS = 100.0
"""Prices enter the utility in dollars, so that all its weights are of about one size."""


def attributes(brands: list[str], prices: np.ndarray, last: np.ndarray) -> np.ndarray:
    """What a household weighs in each brand, `[trips, brands, d]`: price, habit and the brand itself."""
    habit = last[:, None] == np.array(brands)
    constants = np.broadcast_to(np.eye(len(brands))[:, 1:], (*prices.shape, len(brands) - 1))
    return np.dstack([prices / CENTS, habit, constants])


def conditional_logit(weighed: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The weights of greatest likelihood."""

    def loss(weights: np.ndarray) -> float:
        return float(-log_softmax(weighed @ weights, axis=1)[chosen].mean())

    return minimize(loss, np.zeros(weighed.shape[2]), tol=1e-7).x


def build(panel: pd.DataFrame, leader: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The payoffs and the log. A household's first trip only shows which brand it bought last."""
    brands = sorted(panel["choice"].unique())
    trips = panel.assign(last=panel.groupby("id")["choice"].shift()).dropna(subset="last")
    own_price = trips[f"price.{leader}"]
    tier = pd.qcut(own_price, len(TIERS), labels=TIERS).astype(str)
    log = pd.DataFrame(
        {
            "episode": trips["id"],
            "step": trips.groupby("id").cumcount(),
            "state": trips["last"],
            "leader_action": tier,
            "follower_action": trips["choice"],
            "next_state": trips["choice"],
        }
    )
    prices = trips[[f"price.{brand}" for brand in brands]].to_numpy()
    chosen = trips["choice"].to_numpy()[:, None] == np.array(brands)
    weights = conditional_logit(attributes(brands, prices, trips["last"].to_numpy()), chosen)

    cost = COST_SHARE * own_price.mean()
    rows = []
    for last, (name, price) in itertools.product(brands, own_price.groupby(tier).mean().items()):
        shelf = np.where(np.array(brands) == leader, price, prices.mean(0))
        utilities = attributes(brands, shelf[None], np.array([last]))[0] @ weights
        for brand, utility in zip(brands, utilities):
            rows.append((last, name, brand, price - cost if brand == leader else 0.0, utility))
    columns = ["state", "leader_action", "follower_action", "leader_reward", "follower_reward"]
    return pd.DataFrame(rows, columns=columns), log


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("panel", type=Path, help="a CSV file with the columns id, choice and price.BRAND")
    parser.add_argument("--leader", default="nabisco", help="the brand whose price is to be set")
    parser.add_argument("--out", type=Path, default=Path("cracker"), help="the folder for the two tables")
    arguments = parser.parse_args()
    try:
        payoffs, log = build(pd.read_csv(arguments.panel), arguments.leader)
    except KeyError as error:
        parser.error(f"{arguments.panel} lacks the column {error}. It needs id, choice and each price.BRAND.")
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.panel} cannot be used: {error}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    payoffs.to_csv(arguments.out / "payoffs.csv", index=False)
    log.to_csv(arguments.out / "log.csv", index=False)
    print(
        f"Now run: torchsne offline --payoffs {arguments.out}/payoffs.csv --log {arguments.out}/log.csv "
        "--follower-model fitted --sees action --out prices.csv"
    )


if __name__ == "__main__":
    main()
