"""What a comparison with the logged play gives."""

import dataclasses
from typing import Any, Literal, NamedTuple

from torchsne._learn.coverage import Case


def figure(value: float) -> str:
    """Four digits, or a large number in full."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:.4g}"


class Interval(NamedTuple):
    """An estimate, with the range that holds the truth at the level that was asked for.

    Example:
        >>> import torchsne
        >>> print(torchsne.Interval(1.5, 0.25, 2.75))
        1.5 (0.25 to 2.75)
    """

    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        estimate, low, high = map(figure, self)
        return f"{estimate} ({low} to {high})"


class Verdict(NamedTuple):
    """Whether a policy beats the logged play.

    Attributes:
        kind: `"better"` whether the followers answer as assumed or keep their habits; `"conditional"` if it
            is better only with the followers as assumed; `"none"` if the log shows no gain.
        text: The same in words, with the figures.
    """

    kind: Literal["better", "conditional", "none"]
    text: str

    def __str__(self) -> str:
        return self.text


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `compare` gives.

    Attributes:
        logged_value: What the logged play earns.
        gain: The policy less the logged play, with the followers as assumed.
        gain_as_logged: The same, with followers who keep their logged habits.
        verdict: What the intervals add up to.
        level: The chance with which each interval is meant to hold the truth.
        assumptions: What the intervals rest on, in words.
        followers: How well the assumed followers predict the log.
        needs_data: In a finite game, the cases where more data would narrow the gain most.
    """

    logged_value: Interval
    gain: Interval
    gain_as_logged: Interval
    verdict: Verdict
    level: float
    assumptions: tuple[str, ...] = dataclasses.field(repr=False)
    followers: dict[str, Any] = dataclasses.field(repr=False)
    needs_data: tuple[Case, ...] = dataclasses.field(repr=False)

    def _figures(self) -> dict[str, Any]:
        """As a summary holds them."""
        return {
            "verdict": self.verdict._asdict(),
            "level": self.level,
            "logged_value": self.logged_value._asdict(),
            "gain": self.gain._asdict(),
            "gain_as_logged": self.gain_as_logged._asdict(),
            "assumptions": list(self.assumptions),
            "followers": self.followers,
            "needs_data": [case._asdict() for case in self.needs_data],
        }


FIGURES = (
    "verdict",
    "level",
    "logged_value",
    "gain",
    "gain_as_logged",
    "assumptions",
    "followers",
    "needs_data",
)
"""The keys that a comparison adds to a summary."""
