"""The private names of the ONNX exporter and of ExecuTorch that we need."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.export import ExportedProgram

from coquant._compat.lookup import private
from coquant._compat.pytorch import Decompositions, OpOverload


class OnnxExporter:
    """The stages of `torch.onnx.export`. It offers no way to skip the first, which traces the
    whole program again to decompose it."""

    def __init__(
        self, opset: int, translations: Mapping[OpOverload, Callable[..., object]]
    ) -> None:
        create = self._stage("_registration:ONNXRegistry.from_torchlib")
        self.registry = create(opset_version=opset)
        for operator, translation in translations.items():
            self.registry.register_op(operator, translation)

    @staticmethod
    def _stage(path: str) -> Any:
        return private(f"torch.onnx._internal.exporter.{path}")

    def decompositions(self) -> Decompositions:
        known = set(self._stage("_decomp:get_onnx_implemented_overloads")(self.registry))
        return self._stage("_decomp:create_onnx_friendly_decomposition_table")(known)

    def translate(self, decomposed: ExportedProgram) -> "torch.onnx.ONNXProgram":
        self._stage("_fx_passes:insert_type_promotion_nodes")(decomposed.graph_module)
        self._stage("_fx_passes:remove_assertion_nodes")(decomposed.graph_module)
        translate = self._stage("_core:_exported_program_to_onnx_program")
        return translate(decomposed, registry=self.registry)


def edge_config() -> object:
    """ExecuTorch's check knows no operator of ours, and its dimension orders cost two traces."""
    from executorch.exir import EdgeCompileConfig

    return EdgeCompileConfig(_check_ir_validity=False, _skip_dim_order=True)


def new_named_data() -> Any:
    """Where an ExecuTorch delegate puts its weights."""
    return private("executorch.exir._serialize._named_data_store:NamedDataStore")()
