"""Build a log and a payoffs table from the Low Carbon London trial of dynamic tariffs (UK Power Networks).

    python scripts/examples/london_tariffs.py Data_features.xlsx --out london

The workbook is in github.com/groupoasys/Data_Low_Carbon_London. The log is real. The payoffs are a model with
invented parameters, so the result is no finding about tariffs. docs/london.md explains both.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

PRICE = {"low": 3.99, "standard": 11.76, "high": 67.2}  # pence per kWh
USE = {"cut": 0.8, "usual": 1.0, "raise": 1.2}
COST = {"slack": 3.0, "normal": 9.0, "peak": 40.0}
WANTED = {"behind": 1.1, "even": 1.0, "ahead": 0.9}


def read_hours(workbook: Path) -> pd.DataFrame:
    """Each hour's opening price, and its use per household in kWh."""
    halves = pd.read_excel(workbook, usecols=["DateTime", "Price", "mean_flex", "mean_noflex"])
    dated = halves.dropna(subset=["DateTime", "Price"])
    print(f"Left out {len(halves) - len(dated):,} rows that have no date or price.")
    by_hour = dated.groupby(dated["DateTime"].dt.round("min").dt.floor("h"))
    return by_hour.agg(price=("Price", "first"), flexible=("mean_flex", "sum"), others=("mean_noflex", "sum"))


def build(hours: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    when, ratio = pd.DatetimeIndex(hours.index), hours["flexible"] / hours["others"]
    relative = ratio / ratio.groupby([when.month, when.hour]).transform("median")
    move = (relative > 1.1).astype(int) - (relative < 0.9)
    balance = move.groupby(when.date).cumsum() - move
    load = pd.qcut(hours["others"], 3, labels=list(COST)).astype(str)
    log = pd.DataFrame(
        {
            "episode": when.strftime("%Y-%m-%d"),
            "step": when.hour,
            "state": load + "/" + np.select([balance <= -2, balance >= 2], ["behind", "ahead"], "even"),
            "leader_action": (100 * hours["price"]).round(2).map({p: name for name, p in PRICE.items()}),
            "follower_action": move.map({-1: "cut", 0: "usual", 1: "raise"}),
        }
    )
    typical, standard, rows = hours["flexible"].groupby(load).mean(), PRICE["standard"], []
    for level, position, tariff, action in itertools.product(COST, WANTED, PRICE, USE):
        q, m, p = typical[level], USE[action], PRICE[tariff]
        supplier = q * ((standard - COST[level]) * m - 0.05 * abs(p - standard))
        household = q * ((standard - p) * m - 35 * (m - WANTED[position]) ** 2)
        rows.append((f"{level}/{position}", tariff, action, round(supplier, 4), round(household, 4)))
    columns = ["state", "leader_action", "follower_action", "leader_reward", "follower_reward"]
    return pd.DataFrame(rows, columns=columns), log


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workbook", type=Path, help="the path of Data_features.xlsx")
    parser.add_argument("--out", type=Path, default=Path("london"), help="the folder for the two tables")
    arguments = parser.parse_args()
    try:
        payoffs, log = build(read_hours(arguments.workbook))
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.workbook} is not the trial's workbook: {error}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    payoffs.to_csv(arguments.out / "payoffs.csv", index=False)
    log.to_csv(arguments.out / "log.csv", index=False)
    print(
        f"Now run: torchsne offline --payoffs {arguments.out}/payoffs.csv --log {arguments.out}/log.csv "
        "--out policy.csv"
    )


if __name__ == "__main__":
    main()
