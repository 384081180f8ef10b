"""A state that is spread over several columns."""

import functools
import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._io.column import Column


def joint_label(labels: Sequence[str]) -> str:
    """`low/winter`. A label that holds a slash is quoted, so that no two combinations look alike."""
    return "/".join(json.dumps(text, ensure_ascii=False) if {*text} & {*'/"'} else text for text in labels)


def combinations(codes: Sequence[Int[Array, "n"]]) -> tuple[Int[Array, "n"], Int[Array, "k columns"]]:
    """Each row's place among the distinct combinations of these columns' codes, and the combinations."""
    combined = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        combined *= int(column.max(initial=0)) + 2  # A missing cell's code is -1.
        combined += column
        combined, distinct = pd.factorize(combined)
    examples = np.zeros(len(distinct), np.int64)
    examples[combined] = np.arange(len(combined))
    return combined, np.stack([column[examples] for column in codes], 1)


class JointColumn(Column):
    """Several columns, which also read as one whose labels are theirs, joined."""

    def __init__(self, parts: list[Column]) -> None:
        self.parts = parts
        self.table = parts[0].table
        self.header = ", ".join(part.header for part in parts)

    @functools.cached_property
    def cells(self) -> pd.Series:
        codes, distinct = combinations([part.texts.codes for part in self.parts])
        labels = []
        for row in distinct.tolist():
            texts = [part.texts.values[code] for part, code in zip(self.parts, row)]
            labels.append(joint_label(texts) if any(texts) else "")
        return pd.Series(pd.Categorical(labels).take(codes), self.parts[0].cells.index)

    @property
    def is_typed(self) -> bool:
        return False

    @functools.cached_property
    def blank(self) -> Bool[Array, "n"]:
        return np.all([part.blank for part in self.parts], 0)
