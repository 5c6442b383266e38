"""Packed linears, embeddings and heads in vLLM's layers."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from vllm.distributed import tensor_model_parallel_all_gather
from vllm.model_executor.layers.linear import LinearBase, LinearMethodBase, RowParallelLinear
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding

from coquant.formats.transform import Transform
from coquant.kernels.packed_linear import Codes, PackedLinear


class PackedRows(nn.Module):
    """Rows that read one site. As buffers, they are weights to vLLM's compiler and its accounts."""

    def __init__(self, packed: PackedLinear) -> None:
        super().__init__()
        for name, value in (packed.transform._asdict() | packed.codes._asdict()).items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value, persistent=False)
            else:
                setattr(self, name, value)
        self.grids = packed.grids
        self.outputs = packed.codes.scales.shape[1]

    @property
    def packed(self) -> PackedLinear:
        transform = Transform(*(getattr(self, name) for name in Transform._fields))
        codes = Codes(*(getattr(self, name) for name in Codes._fields))
        return PackedLinear(transform, self.grids, codes, site="")  # only our passes read `site`


class PackedMethod(LinearMethodBase):
    """For a layer that sees the whole input, and holds its own outputs in `packed_rows`."""

    def create_weights(self, layer: nn.Module, *sizes: object, **attributes: object) -> None:
        raise TypeError("This method is only given to layers that have been loaded.")

    def apply(self, layer: LinearBase, x: Tensor, bias: Tensor | None = None) -> Tensor:
        if len(layer.packed_rows) == 1:
            return layer.packed_rows[0].packed.multiply(x, bias)
        outputs = []
        first = 0
        for rows in layer.packed_rows:
            own_bias = None if bias is None else bias[first : first + rows.outputs]
            outputs.append(rows.packed.multiply(x, own_bias))
            first += rows.outputs
        return torch.cat(outputs, -1)

    def embedding(self, layer: VocabParallelEmbedding, ids: Tensor) -> Tensor:
        return layer.packed_rows[0].packed.look_up(ids, layer.params_dtype)


class GatheringMethod(PackedMethod):
    """For a layer that vLLM splits by input, which a transform of the whole input rules out.

    Each process gathers the input, computes its share of the outputs, and leaves the others zero.
    vLLM's all-reduce then assembles exactly what one process would compute.
    """

    def apply(self, layer: RowParallelLinear, x: Tensor, bias: Tensor | None = None) -> Tensor:
        outputs = own_outputs(layer)
        adds_bias = layer.bias is not None and not layer.skip_bias_add  # `bias` is rank 0's only
        whole = tensor_model_parallel_all_gather(x.contiguous())
        output = super().apply(layer, whole, layer.bias[outputs] if adds_bias else None)
        return F.pad(output, (outputs.start, layer.output_size - outputs.stop))


def is_split_by_input(layer: LinearBase) -> bool:
    return isinstance(layer, RowParallelLinear) and layer.tp_size > 1


def own_outputs(layer: RowParallelLinear) -> slice:
    return share(layer.output_size, layer.tp_rank, layer.tp_size)


def share(count: int, rank: int, processes: int) -> slice:
    return slice(count * rank // processes, count * (rank + 1) // processes)
