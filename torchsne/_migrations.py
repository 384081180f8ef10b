"""Bringing what earlier releases stored up to today's format, one version at a time.

A change to what is stored needs a higher `VERSION`, a step in `_STEPS`, and files that the last release
wrote, beside `tests/runs/format_1`. A step uses nothing else of the package, so it never has to change.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch

State: TypeAlias = dict[str, Any]

VERSION = 2


def _settings_to_2(settings: State) -> State:
    """Version 1 had rational followers, and one way to train the encoder."""
    if "bonus" not in settings:
        return settings
    added = {"follower_model": "rational", "sees": "commitment", "learning_rate": 0.01, "optimizer": "soap"}
    return {**added, **settings}


def _bonus_to_2(old: State) -> State:
    """Version 1 had one formula with nine numbers for all the bonuses."""
    common = {"sign": old["sign"], "epsilon": old["epsilon"]}
    if old["printed"]:
        return {"kind": "paper", **common, "beta": math.sqrt(old["flat"])}
    if old["varying"]:
        sizes = {"deviations": math.sqrt(old["varying"]), "floor": math.sqrt(old["flat"])}
        kept = {name: old[name] for name in ("linear", "neglect", "unmet")}
        return {"kind": "bernstein", **common, **sizes, **kept, "caution": 0.0}
    if old["flat"]:
        return {"kind": "span", **common, "beta": math.sqrt(old["flat"])}
    return {"kind": "plain", **common}  # Random noise is already in the weights.


def heads_to_2(weights: torch.Tensor, covariances: torch.Tensor, frames: torch.Tensor) -> State:
    """Version 1 kept each step's weights and Λ⁻¹, and version 2 keeps the statistics of its head."""
    precision = torch.linalg.inv(covariances.double())
    precision = (precision + precision.mT) / 2
    return {
        "grams": precision - torch.eye(precision.shape[-1], dtype=torch.float64),
        "moments": precision @ weights.double(),
        "frames": frames.double()[:, None],
    }


def bonus_as_in_1(bonus: State) -> State:
    """The bonus that version 1 had for the settings which give this one. Only the offline default differs."""
    scale = bonus.get("caution")
    if not scale:
        return bonus
    return {**bonus, "floor": 0.25 * scale, "linear": (0.1 + 1.5 * bonus["unmet"]) * scale, "caution": 0.0}


def _policy_to_2(content: State) -> State:
    if content["form"] == "table":
        stage = {"types": None, "resources": None}
        return {**content, "stage": stage, "unending": False, "rounding": 0.0, "learned": None}
    steps = content["steps"]
    features = content["features"]
    state = {key.replace("_orig_mod.", ""): tensor for key, tensor in features["state"].items()}
    learned = {
        **heads_to_2(steps["weights"], steps["covariances"], steps["frames"]),
        "accounts": [{"player": 0, "discount": 1.0, "bonus": _bonus_to_2(steps["bonus"])}],
        "features": {**features, "state": state, "plain": None, "table": None},
    }
    return {
        "form": "learned",
        "num_actions": content["num_actions"],
        "state_type": content["state_type"],
        "settings": _settings_to_2(content["settings"]),
        "learned": learned,
    }


def _agent_to_2(agent: State) -> State:
    """Version 1 pooled all steps or none, and planned for the leader's value alone."""
    agent = dict(agent)
    if agent.get("encoder"):
        agent["encoder"] = {key.replace("_orig_mod.", ""): tensor for key, tensor in agent["encoder"].items()}
    if "statistics" in agent:
        groups = len(agent["statistics"]["u"])
        agent["statistics"] = {**agent["statistics"], "alphas": torch.zeros(groups, dtype=torch.float64)}
        return {**agent, "stationary": groups == 1, "values": None}
    plan = agent["plan"]
    if plan is not None:
        plan = {**plan, "weights": plan["weights"][:, None], "frames": plan["frames"][:, None]}
    return {**agent, "plan": plan, "stationary": len(agent["grams"]) == 1}


def _trainer_to_2(state: State) -> State:
    """The state of an online learner or of Explore then Commit."""
    return {**state, "agent": _agent_to_2(state["agent"]), "version": 2} if state.get("agent") else state


def _to_2(kind: str, content: State) -> State:
    if kind == "policy":
        return _policy_to_2(content)
    if kind == "trainer":
        return _trainer_to_2(content)
    if kind == "checkpoint":
        return {
            **content,
            "settings": _settings_to_2(content["settings"]),
            "state": _trainer_to_2(content["state"]),
        }
    if kind == "json" and isinstance(content.get("settings"), dict):
        return {**content, "settings": _settings_to_2(content["settings"])}
    return content


_STEPS: dict[int, Callable[[str, State], State]] = {1: _to_2}
"""From each version to the next."""


def upgraded(kind: str, version: int, content: State) -> State:
    for step in range(version, VERSION):
        content = _STEPS[step](kind, content)
    return content
