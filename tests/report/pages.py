"""Small runs, and reading their pages."""

from html.parser import HTMLParser

import numpy as np
import torch

import torchsne
from torchsne import _storage
from torchsne._runs.folder import write_json

MARKUP = (
    '<img src="x" onerror="document.title=1">',
    "</td><script>document.title=2</script>",
    "{{ 7*7 }} &lt;",
)


class Page(HTMLParser):
    """A page's tags, and the text of each of its parts that has an id."""

    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.parts = {None: ""}
        self._part = None
        self.feed(path.read_text(encoding="utf-8"))
        self.parts = {name: " ".join(text.split()) for name, text in self.parts.items()}
        self.text = " ".join(self.parts.values())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag in ("section", "header"):
            self._part = dict(attributes).get("id")
            self.parts.setdefault(self._part, "")

    def handle_data(self, data):
        self.parts[self._part] += f" {data}"


def shop(states=("calm", "busy"), actions=("low", "high"), **options):
    """A game in which the leader's second action always pays 1 more, and the follower has no choice."""
    rewards = np.zeros((len(states), 2, 2, 1))
    rewards[:, 0, 1] = 1
    transitions = np.full((len(states), 2, 1, len(states)), 1 / len(states))
    initial = np.full(len(states), 1 / len(states))
    return torchsne.TabularGame(
        rewards, transitions, initial, state_names=states, action_names=[actions, ["buy"]], **options
    )


def stored_run(folder, commitments, states, actions, **log):
    """The folder that an offline run with this policy and this coverage would leave."""
    settings = {"mode": "offline", "game": "large", "game_name": None}
    write_json(folder / "config.json", {"settings": settings})
    write_json(folder / "summary.json", {"episodes": 10, "pessimistic_value": 0.0})
    policy = {
        "form": "table",
        "names": {"states": states, "actions": [actions, ["only"]]},
        "stage": {"resources": None},
        "unending": False,
        "strategies": torch.as_tensor(commitments),
    }
    _storage.save(folder / "policy.pt", "policy", policy)
    _storage.save(folder / "checkpoint.pt", "checkpoint", {"settings": settings, "state": log})
    return folder
