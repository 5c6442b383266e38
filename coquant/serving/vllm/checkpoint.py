"""A checkpoint as the plugin reads it: checked as `coquant.load` checks it, but with the codes left
on disk until a layer asks for its share of them."""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers.core_model_loading import revert_weight_conversion
from transformers.pytorch_utils import Conv1D

from coquant.checkpoint.adapters import ADAPTER_CONFIG
from coquant.checkpoint.configs import model_class
from coquant.checkpoint.fitting import fit
from coquant.checkpoint.shards import Shards
from coquant.checkpoint.verifying import blaming_the_checkpoint, checkpoint_config
from coquant.models.experts import Experts
from coquant.serving.vllm.placement import PADDING, stand_in
from coquant.tensor.subspace_tensor import code_version


def block_index(name: str) -> int | None:
    """vLLM and transformers name a block's parts differently, but number the blocks alike."""
    found = re.search(r"\.(\d+)\.", name)
    return int(found[1]) if found else None


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.shards = Shards.of_folder(folder)
        if (folder / ADAPTER_CONFIG).exists():
            raise ValueError(f"{folder} holds an adapter, which the vLLM plugin cannot apply.")
        if self.shards.manifest is not None and self.shards.manifest["own_code"]:
            raise ValueError(f"{folder} has code of its own, which the vLLM plugin does not run.")
        with blaming_the_checkpoint(folder):
            config = checkpoint_config(folder, trust_remote_code=False)
            self.manifest = self.shards.manifest_or(config.quantization_config)
            config._attn_implementation = None
            with torch.device("meta"):
                self.model = model_class(config)(config)
            self.fit = fit(self.model, self.shards, self.manifest, self.shards.skim)
        self.weights = self.fit.packed.weights
        if any(weight._format.reply_bits for weight in self.weights.values()):
            raise ValueError(
                f"{folder} has one activation width for prompts and one for replies, which vLLM "
                "puts in one batch. Save it with one width: coquant.load(folder, "
                "activation_bits=8).save_pretrained(other_folder)."
            )
        self.modules = dict(self.model.named_modules())
        self.experts = {n: m for n, m in self.modules.items() if isinstance(m, Experts)}
        self.linears = [name for name in self.weights if not self._is_expert(name)]
        self.firsts = [PADDING + 1]  # the number of each linear's first row
        for name in self.linears:
            self.firsts.append(self.firsts[-1] + len(self.weights[name]))

    @property
    def is_tied(self) -> bool:
        """Whether one weight is both the embedding and the head."""
        head = self.model.get_output_embeddings()
        name = next((name for name, module in self.modules.items() if module is head), None)
        return f"{name}.weight" in self.fit.ties.keys() - self.shards.names

    @property
    def digest(self) -> str:
        """Of all that a compiled graph could hold as a constant."""
        described = json.dumps(self.manifest, sort_keys=True) + code_version()
        return hashlib.sha256(described.encode()).hexdigest()

    def tensors(self, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
        """The float tensors and the stand-ins, under the names of the original checkpoint."""
        stored = self.shards.names & self.model.state_dict().keys()
        tensors = {name: self.shards.fetch(name) for name in stored if not self._is_expert(name)}
        names = {module: name for name, module in self.modules.items()}
        for index, name in enumerate(self.linears):
            rows = stand_in(range(*self.firsts[index : index + 2]), dtype)
            owners = [self.modules[name], *self.fit.embeddings.get(name, ())]
            embeddings = [owner for owner in owners if isinstance(owner, nn.Embedding)]
            for owner in embeddings or owners:  # vLLM ties a head itself
                tensors[f"{names[owner]}.weight"] = rows.T if isinstance(owner, Conv1D) else rows
        return iter(sorted(revert_weight_conversion(self.model, tensors).items()))

    def _is_expert(self, name: str) -> bool:
        return any(name.startswith(f"{experts}.") for experts in self.experts)
