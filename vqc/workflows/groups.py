"""Numbering the groups that key columns make, across several tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vqc.io import roles
from vqc.io.columns import as_list


class Groups:
    """A number for each distinct key. A missing key makes a group like any other."""

    def __init__(self, by: str | Sequence[str]) -> None:
        self.by = as_list(by)
        self.names: list[str] = []
        self._numbers: dict[tuple[object, ...], int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, table: pd.DataFrame) -> np.ndarray:
        keys, local = self.within(table)
        return self.adopt(keys)[local]

    def within(self, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The keys of one table's groups, and which of those each row has."""
        names = list(dict.fromkeys(roles.find(table, name) for name in self.by))
        local = np.zeros(len(table), np.int64)
        for name in names:
            codes, distinct = pd.factorize(table[name], use_na_sentinel=False)
            local = pd.factorize(local * len(distinct) + codes)[0]
        examples = table[names].iloc[np.unique(local, return_index=True)[1]].astype(object)
        return examples.where(examples.notna(), None), local

    def adopt(self, keys: pd.DataFrame) -> np.ndarray:
        """The number of each key. New ones are added."""
        self.names = self.names or list(keys)
        rows = map(tuple, keys.to_numpy())
        return np.array([self._numbers.setdefault(key, len(self._numbers)) for key in rows])

    def keys(self) -> pd.DataFrame:
        """A row for each group, in the keys' order; the index is its number."""
        table = pd.DataFrame(list(self._numbers), range(len(self)), self.names)
        try:
            return table.sort_values(self.names) if self.names else table
        except TypeError:  # words in one file and numbers in another
            return table.sort_values(self.names, key=lambda column: column.astype(str))
