"""Tells whether a model is still what a plan or a compiled graph was made from."""

import sys
from collections.abc import Iterable
from operator import attrgetter, is_

from torch import Tensor, nn
from transformers import PreTrainedConfig

from coquant._compat.pytorch import GLOBAL_HOOKS, dict_version, forward_tables
from coquant.models.mixin import own_class

_STOCK_ATTRIBUTES = frozenset(vars(nn.Module()))
_forward_of = attrgetter("forward")


class Snapshot:
    """Covers every attribute of every module, config and packed weight, the hooks, the classes and
    their files' globals, and where each float tensor lies. Values are not covered, since they are
    read where they lie.

    It may be checked at every token, so each part is one loop that runs in C.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.owners: list[object] = []  # whatever has attributes
        self.tables: list[object] = [*GLOBAL_HOOKS, vars(nn.functional)]
        self.lists: list[list[object]] = []
        self.floats: list[Tensor] = []
        self.configs: list[PreTrainedConfig] = []  # by their items, which a step swaps and restores
        self._seen: set[int] = set()
        self._visit(model)
        modules = [owner for owner in self.owners if isinstance(owner, nn.Module)]
        self.classes = list({*map(type, modules), *map(own_class, modules)})
        files = {sys.modules.get(kind.__module__) for kind in self.classes}
        self.tables += [vars(file) for file in files if file and file.__name__ != "__main__"]
        self.empty = [table for table in self.tables if not table]  # most, and quicker to check
        self.tables = [table for table in self.tables if table]
        self.numbers, self.objects = self._numbers(), self._objects()

    def holds(self, model: nn.Module) -> bool:
        if model is not self.model or any(self.empty) or self._numbers() != self.numbers:
            return False
        objects = self._objects()
        return len(objects) == len(self.objects) and all(map(is_, objects, self.objects))

    def _numbers(self) -> list[int]:
        return [
            *map(dict_version, map(vars, self.owners)),
            *map(dict_version, self.tables),
            *map(Tensor.data_ptr, self.floats),
        ]

    def _objects(self) -> list[object]:
        objects = [*map(type, self.owners), *map(_forward_of, self.classes)]
        for kind in self.classes:
            objects += vars(kind).values()
        for items in self.lists:
            objects += items
        for config in self.configs:
            objects += type(config), *vars(config), *vars(config).values()
        return objects

    def _visit(self, value: object) -> None:
        if id(value) in self._seen:
            return
        self._seen.add(id(value))
        if type(value) in (Tensor, nn.Parameter):
            self.floats.append(value)  # type: ignore[arg-type]
        elif isinstance(value, Tensor):  # a subclass, whose inner tensors are never written
            self.owners.append(value)
        elif isinstance(value, PreTrainedConfig):
            self.configs.append(value)
            self._visit_all(vars(value).values())
        elif isinstance(value, nn.Module):
            self.owners.append(value)
            attributes = [
                item for name, item in vars(value).items() if name not in _STOCK_ATTRIBUTES
            ]
            self._visit_all(attributes + forward_tables(value))
        elif isinstance(value, dict):
            self.tables.append(value)
            self._visit_all(value.values())
        elif isinstance(value, list):
            self.lists.append(value)
            self._visit_all(value)
        elif isinstance(value, tuple):
            self._visit_all(value)

    def _visit_all(self, values: Iterable[object]) -> None:
        for value in values:
            self._visit(value)
