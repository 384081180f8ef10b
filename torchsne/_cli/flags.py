"""Each command's flags. This module imports nothing heavy, so that `--help` is quick."""

import dataclasses
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from torchsne import _config

_flags = dataclasses.dataclass(frozen=True, kw_only=True)


@_flags
class Output:
    json: bool = False
    """Print one JSON object on standard output, and nothing else there."""


@_flags
class TableOptions(Output):
    columns: tuple[str, ...] = ()
    """Other names for the tables' columns, such as step=Date state=Stock,Season leader_action=Tariff."""
    decimal: Literal[".", ","] | None = None
    """The tables' decimal mark, if their numbers leave it open."""


@_flags
class GameSource(TableOptions):
    game: str | None = None
    """A built-in game (see `torchsne games`), or my_module:factory for your Game or PettingZoo env."""
    game_args: tuple[str, ...] = ()
    """Arguments for the game's function, such as reward_noise=0.1 horizon=5."""
    payoffs: Path | None = None
    """Or a table of state, leader_action, follower_action, leader_reward, follower_reward."""
    transitions: Path | None = None
    """With --payoffs: a table of state, leader_action, follower_action, next_state, probability."""
    log: Path | None = None
    """A table of episode, step, state, leader_action, follower_action; a folder of shards; or a .pt file."""
    dates: _config.DateOrder | None = None
    """The order within the log's dates, if they leave it open, as 01/02/2024 does."""
    timezone: str | None = None
    """Where the log's local times were kept, such as Europe/London. It tells a clock change from a gap."""
    horizon: int | None = None
    """The number of steps, if the game or the tables don't give it. Longer episodes start over after it."""
    discount: float | None = None
    """What each step counts for beside the one before. With no horizon, the game is unending."""
    initial: tuple[str, ...] = ()
    """The first state, or several as state=probability, if there is no log to give it."""


@_flags
class Trains(GameSource):
    features: Literal["game", "one-hot"] = "game"
    """The game's own features if it has any, or one for each state and joint action."""
    run_dir: Path | None = None
    """The folder for the curves, the checkpoint and the policy. Default: a new one under runs/."""


@_flags
class Runs(Trains):
    resume: bool = False
    """Go on from the checkpoint in --run-dir. Give the same flags as before."""
    out: Path | None = None
    """Also write the policy here: a .csv, .tsv, .parquet or .xlsx table, or a .pt file."""
    compact: bool = False
    """In the table at --out, show once what a state's steps share."""


@_flags
class Clusters:
    ray: bool = False
    """Run on Ray: on this machine, or on the cluster at --ray-address."""
    ray_address: str | None = None
    """The head of a Ray cluster, as HOST:PORT."""


@_flags
class Followers:
    """The settings that take objects in Python, as they take text here."""

    follower_model: str | None = None
    """How the followers choose. rational: always their best action. logit:RATIONALITY, such as logit:2:
    better actions more often. farsighted:DISCOUNT: they plan ahead. suqr:COVERAGE:REWARD:PENALTY: a human
    attacker. fitted, or fitted:suqr: fitted to --log, in offline and evaluate. Default: rational, or with
    --policy the responses that it lists."""
    sees: _config.Sees = "commitment"
    """What the followers answer: the leader's mixed commitment, or the action that was drawn from it."""


@_flags
class Learns(Followers):
    optimizer: str = "soap"
    """The encoder's optimiser: soap, or a name in torch.optim."""


@_flags
class Online(Learns, _config.Training, Runs):
    """Learn the leader's policy by playing, with optimism."""

    episodes: int = 2000
    """How many to play in all."""


@_flags
class Offline(Clusters, Learns, _config.Offline, Runs):
    """Learn the leader's policy from a log, with pessimism."""

    episodes: int | None = None
    """Without --log: learn from this many episodes of random play in --game."""
    actions: tuple[str, ...] = ()
    """The actions of a log that has rewards and no --payoffs, such as leader=low,high follower=in,out."""


@_flags
class Explore(Learns, _config.Commit, Runs):
    """Learn in a finite game whose rewards are only sampled: explore, then commit."""

    episodes: int = 50_000
    """The whole budget."""
    reward_noise: float | None = None
    """Add Gaussian noise with this standard deviation to the rewards of a built-in game or of tables."""
    commit: bool = True
    """With --no-commit, spend all on exploring, and keep the episodes as dataset.pt."""


@_flags
class Sweep(Clusters, Learns, _config.Commit, _config.Offline, Trains):
    """Train for many seeds and a grid of settings. Running it again does only what is missing."""

    seeds: int = 10
    """How many seeds, counting up from --seed."""
    grid: tuple[str, ...] = ()
    """Settings and their values, such as beta=0.25,0.5 stationary=true,false."""
    trainer: Literal["online", "offline", "explore"] = "online"
    """The command that each trial runs."""
    episodes: int = 2000
    """For each trial."""
    workers: int | None = None
    """How many local processes. Default: one for each core."""

    def __post_init__(self) -> None:
        """Each trial's trainer checks the settings."""


@_flags
class Solve(Followers, _config.Following, TableOptions):
    """Solve one matrix game."""

    file: Positional[Path]
    """A Gambit .nfg file, or a payoffs table with one state."""
    leader: str = "1"
    """The player who commits: its name, or its number counted from 1."""


@_flags
class Security(TableOptions):
    """Find the best coverage of a table of targets, and draw a roster from it."""

    targets: Path
    """A table of target, defender_uncovered, defender_covered, attacker_uncovered, attacker_covered."""
    resources: float
    """How many targets can be covered at once. A fraction is a part-time patrol."""
    log: Path | None = None
    """Attacks: a table of day, target, coverage, attacks; or of target, covered, coverage_<target>."""
    dates: _config.DateOrder | None = None
    """The order within the log's dates, if its steps are dates that leave it open."""
    timezone: str | None = None
    """Where the log's local times were kept, such as Europe/London."""
    follower_model: str | None = None
    """How the attacker chooses. rational (the default): always the best target. logit:RATIONALITY, such as
    logit:0.5: better targets more often. suqr:COVERAGE:REWARD:PENALTY: by these three weights. fitted, or
    fitted:suqr: fitted to --log."""
    ties: _config.Ties = "optimistic"
    """Whether an indifferent attacker picks the target that is best or worst for the defender."""
    margin: float = 0.0
    """Keep the attacked target strictly best for the attacker by this much."""
    time_limit: float = 10.0
    """Seconds of search in each state, with several types of attacker."""
    transitions: Path | None = None
    """With states: a table of state, target, covered, next_state, probability."""
    horizon: int | None = None
    """How many days to plan ahead."""
    discount: float | None = None
    """What each day counts for beside the one before. With no horizon, the game is unending."""
    initial: tuple[str, ...] = ()
    """The first state, or several as state=probability. Default: as logged, or all alike."""
    days: int = 30
    """The roster's length."""
    seed: int | None = None
    """Makes the roster repeat, and so predictable. Default: the system's entropy."""
    out: Path | None = None
    """Write the roster here: a .csv, .tsv, .parquet or .xlsx table."""
    coverage: Path | None = None
    """Write the coverage here. Default: beside --out, with -coverage added to its name."""


@_flags
class Plan(Followers, _config.Following, GameSource):
    """Compute the exact equilibrium of a game whose transitions are known."""

    myopic: bool = False
    """Let the leader ignore the future."""
    out: Path | None = None
    """Write the policy here: a .csv, .tsv, .parquet or .xlsx table, or a .pt file."""
    compact: bool = False
    """In the table at --out, show once what a state's steps share."""


@_flags
class Evaluate(Followers, GameSource):
    """Say what a policy earns, or whether it beats the logged play.

    With --log, it gives the verdict and the gain's intervals, and needs no transitions:
    `torchsne evaluate --payoffs payoffs.csv --log log.csv --policy policy.csv`

    With --game or --transitions, it gives the leader's expected return:
    `torchsne evaluate --game patrol --policy policy.csv`

    The followers play the responses that the policy lists, or best-respond if it lists none. With
    --follower-model, --sees action or --followers, they answer its commitments afresh.
    """

    policy: Path
    """A table of state, action and, for mixed play, probability; or what --out wrote; or a run folder."""
    followers: Literal["planned", "optimistic", "pessimistic"] = "planned"
    """planned: they play as the policy lists. Otherwise they best-respond to it, and break ties for the
    leader (optimistic) or against it (pessimistic)."""
    player: int = 0
    """Whose return: 0 is the leader, and 1 the first follower."""
    episodes: int | None = None
    """Use Monte Carlo with this many episodes. Default: exact if the game is known, else 4,000."""
    seed: int = 0
    """Feeds the Monte Carlo."""
    level: float = 0.9
    """With --log: the chance with which each interval is meant to hold the truth."""
    stationary: bool | None = None
    """With --log: pool the data of all steps, or keep them apart. Default: as far as it bears that out."""


@_flags
class Collect(Followers, GameSource):
    """Log episodes of a game."""

    out: Path
    """Write the log here: a .csv, .tsv, .parquet or .xlsx table, or a .pt file."""
    policy: Path | None = None
    """A policy table, a .pt file or a run folder. Default: uniform play."""
    episodes: int = 2000
    """How many to log."""
    steps: int | None = None
    """Where each episode is cut off. Default: the horizon, or where 1% of the discounted weight is left."""
    randomness: float = 0.0
    """The chance, at each step, that all players act at random instead."""
    commitments: bool = False
    """Also write the commitment that the followers faced. A .pt file and a security game always do."""
    seed: int = 0
    """Feeds every random draw."""


@_flags
class Plot(Output):
    """Draw the regret, the commitment and the log's coverage."""

    runs: Positional[tuple[Path, ...]]
    """Run folders, or folders of them such as a sweep's."""
    out: Path | None = None
    """The folder for the pictures. Default: the first of those."""


@_flags
class Report(Output):
    """Write one HTML page on a run, to send on."""

    run: Positional[Path]
    """The folder of a run or of a sweep."""
    out: Path | None = None
    """The page's file. Default: report.html in that folder."""


@_flags
class Games(Output):
    """List the built-in games."""


COMMANDS: dict[str, type] = {
    kind.__name__.lower(): kind
    for kind in (
        Online,
        Offline,
        Explore,
        Sweep,
        Solve,
        Security,
        Plan,
        Evaluate,
        Collect,
        Plot,
        Report,
        Games,
    )
}
