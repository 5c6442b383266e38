"""Checks the options of `load` that `from_pretrained` would ignore, or fail on obscurely."""

import os
from collections.abc import Mapping

import torch

Device = torch.device | str | int
DeviceMap = Device | Mapping[str, Device]

_DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)
_STRATEGIES = ("auto", "balanced", "balanced_low_0", "sequential")


def locate(
    name: str | os.PathLike[str], revision: str | None, token: str | bool | None, subfolder: str
) -> tuple[str, dict[str, str | bool]]:
    """A folder or a name on the hub, and the keywords that transformers needs to find it there."""
    path = os.path.expanduser(name)
    if not os.path.isdir(path):
        given = {"revision": revision, "token": token, "subfolder": subfolder or None}
        return path, {key: value for key, value in given.items() if value is not None}
    if revision not in (None, "main"):
        raise ValueError(
            f"{path} is a folder, which has no revision {revision!r}. Leave revision out, or name "
            "the model on the hub."
        )
    if subfolder and not os.path.isdir(path := os.path.join(path, subfolder)):
        raise FileNotFoundError(f"There is no model folder {path}.")
    return path, {}


def float_dtype(dtype: torch.dtype | str | None) -> torch.dtype | str:
    if dtype is None or dtype == "auto":
        return "auto"
    named = getattr(torch, dtype, None) if isinstance(dtype, str) else dtype
    if not isinstance(named, torch.dtype) or named not in _DTYPES:
        raise ValueError(
            f"dtype must be 'auto' or one of {', '.join(map(str, _DTYPES))}, not {dtype!r}. It is "
            "the type of inputs, outputs and float tensors; the packed weights keep their bits."
        )
    return named


def checked_device_map(device_map: DeviceMap | None) -> dict[str, torch.device] | str | None:
    """One device under the key "", several by module, or a strategy for several GPUs."""
    if device_map is None:
        return None
    if device_map in _STRATEGIES:
        if torch.cuda.device_count() > 1:
            return str(device_map)
        # We have no kernels for any other accelerator, such as Apple's, so there the CPU is faster.
        return {"": torch.device("cuda" if torch.cuda.is_available() else "cpu")}
    given = device_map if isinstance(device_map, Mapping) else {"": device_map}
    if not given or any(str(place) in ("disk", "meta") for place in given.values()):
        raise ValueError("A coquant checkpoint is not offloaded; name only devices in device_map.")
    places = {name: open_device(place) for name, place in given.items()}
    return places if len(devices := set(places.values())) > 1 else {"": devices.pop()}


def open_device(name: Device) -> torch.device:
    try:
        if name == "cuda":
            name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ValueError(
            f"The device {name!r} is not available: {str(error).splitlines()[0]}"
        ) from None
