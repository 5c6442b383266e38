"""Reads a float GGUF file, and writes a copy of it with other tensors."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from coquant._compat.extras import require
from coquant.formats.ggml import TYPES

if TYPE_CHECKING:
    from gguf import GGUFWriter, ReaderField, ReaderTensor

_FLOATS = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_REPLACED = ("general.architecture", "general.file_type", "general.quantization_version")
_NEW_KEYS = 96  # bytes that the last two of those take, if the source lacks them


def is_gguf(path: str | Path) -> bool:
    """By its name, or by its first bytes, since Ollama's files have no suffix."""
    if not Path(path).is_file():
        return str(path).lower().endswith(".gguf") and not Path(path).is_dir()
    with open(path, "rb") as file:
        return file.read(4) == b"GGUF" or str(path).lower().endswith(".gguf")


class FloatFile:
    """Making one refuses a file that is damaged, split or already quantized."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.library = require("gguf", "gguf")
        if not is_gguf(path):
            raise ValueError(
                f"{path} is no GGUF file, and a GGUF file is made from a float one. Convert a "
                "transformers model with llama.cpp's script: python convert_hf_to_gguf.py FOLDER "
                "--outfile MODEL-f16.gguf"
            )
        if not path.exists():
            raise FileNotFoundError(f"There is no file {path}.")
        try:
            self.reader = self.library.GGUFReader(path)
            self.architecture: str = self.reader.fields["general.architecture"].contents()
        except (ValueError, KeyError, IndexError, OverflowError, MemoryError) as error:
            raise ValueError(
                f"{path} is damaged or cut short; download or convert it again. ({error})"
            ) from None
        self.tensors: dict[str, ReaderTensor] = {
            tensor.name: tensor for tensor in self.reader.tensors
        }
        self._check()

    def setting(self, key: str, default: int = 0) -> int:
        """One of the architecture's. Where each block has its own, it is the largest."""
        field = self.reader.get_field(f"{self.architecture}.{key}")
        return default if field is None else int(np.max(field.contents()))

    def name_of(self, key: str) -> str:
        """llama.cpp's name for one of transformers' weights, or an empty one."""
        gguf = self.library
        number = {name: n for n, name in gguf.MODEL_ARCH_NAMES.items()}[self.architecture]
        names = gguf.get_tensor_name_map(number, self.setting("block_count"))
        return names.get_name(key, try_suffixes=(".weight", ".bias")) or ""

    def shape(self, name: str) -> tuple[int, int]:
        """Rows and width. A stack of experts counts as one matrix."""
        width = int(self.tensors[name].shape[0])
        return self.tensors[name].n_elements // width, width

    def rows(self, name: str) -> Tensor:
        """A copy, in the type that the file has."""
        tensor = self.tensors[name]
        data = torch.from_numpy(tensor.data.view(np.uint8).copy())
        return data.view(_FLOATS[tensor.tensor_type.name]).view(self.shape(name))

    def matrices(self) -> list[str]:
        return [
            name
            for name, tensor in self.tensors.items()
            if len(tensor.shape) > 1 and tensor.tensor_type.name in _FLOATS
        ]

    def tensor_bytes(self, name: str, kind: str | None = None) -> int:
        """As that type, or as it is now. Padding is counted."""
        (rows, width), alignment = self.shape(name), int(self.reader.alignment)
        size = rows * TYPES[kind].row_bytes(width) if kind else int(self.tensors[name].n_bytes)
        return size + -size % alignment

    def size_with(self, types: Mapping[str, str]) -> int:
        """Of the copy in which these tensors have these types; a few bytes too many, at most."""
        header = int(self.reader.data_offset) + _NEW_KEYS + int(self.reader.alignment)
        return header + sum(self.tensor_bytes(name, types.get(name)) for name in self.tensors)

    def write(
        self, path: Path, types: Mapping[str, str], packed: Callable[[str], Tensor], label: str
    ) -> None:
        """`packed` gives the bytes of each tensor in `types`. `label` is llama.cpp's name for such
        a file, which its tools show."""
        gguf = self.library
        writer = gguf.GGUFWriter(path, self.architecture)
        writer.data_alignment = int(self.reader.alignment)
        for field in self.reader.fields.values():
            if not field.name.startswith("GGUF.") and field.name not in _REPLACED:
                _copy_field(field, writer)
        writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{label}"])
        writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
        for name, tensor in self.tensors.items():
            shape, dtype, kind = tensor.data.shape, tensor.data.dtype, tensor.tensor_type
            if name in types:
                shape = (*shape[:-1], TYPES[types[name]].row_bytes(self.shape(name)[1]))
                dtype, kind = np.dtype(np.uint8), gguf.GGMLQuantizationType[types[name]]
            writer.add_tensor_info(name, shape, dtype, int(np.prod(shape)) * dtype.itemsize, kind)
        try:
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_ti_data_to_file()
            for name, tensor in self.tensors.items():
                writer.write_tensor_data(packed(name).numpy() if name in types else tensor.data)
        finally:
            writer.close()

    def _check(self) -> None:
        parts = self.reader.get_field("split.count")
        if parts is not None and parts.contents() > 1:
            raise ValueError(
                f"{self.path} is one of {parts.contents()} parts. Join them first, with "
                "llama-gguf-split --merge."
            )
        if self.reader.byte_order == "S":
            raise ValueError(f"{self.path} has another byte order; convert it on this machine.")
        for name, tensor in self.tensors.items():
            if not re.fullmatch(r"B?[FI]\d+", tensor.tensor_type.name):
                raise ValueError(
                    f"{self.path} is already quantized: {name} is {tensor.tensor_type.name}. Start "
                    "from the model's F16, BF16 or F32 file."
                )
        for name, field in self.reader.fields.items():
            if len(field.types) > 2:
                raise ValueError(
                    f"{self.path} has nested lists in {name}, which llama.cpp refuses."
                )


def _copy_field(field: "ReaderField", writer: "GGUFWriter") -> None:
    """Texts stay bytes, since a token need not be UTF-8. An empty list cannot be written."""
    kind, item = field.types[0], field.types[-1]
    parts = [field.parts[index] for index in field.data]
    values = [part.tobytes() if item.name == "STRING" else part[0].item() for part in parts]
    if kind.name != "ARRAY":
        writer.add_key_value(field.name, values[0], kind)
    elif values:
        writer.add_key_value(field.name, values, kind, item)
