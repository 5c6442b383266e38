"""Two torch devices, "gpu:0" and "gpu:1", that compute on the CPU and refuse what a GPU refuses.

A tensor on one is an ordinary tensor in host memory, whose DLPack header was given another device.
Each operator gives its operands the CPU's label again, and runs the CPU's kernel on them.

Refused always: operands on two devices, a generator of the CPU's, and numpy's view of a tensor.
Refused on request: what Apple's GPUs lack, which is float64 and a few operators, and host
transfers, as inside a CUDA graph.

torch has no current device for these, so it tracks gradients, and puts `new_tensor`, on the first
alone. It cannot forget a device, so only a process of its own may import this.
"""

import ctypes
import functools
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from torch.utils.dlpack import from_dlpack, to_dlpack

aten = torch.ops.aten
_CPU, _EXTENSION = 1, 12  # DLPack's numbers for the two kinds of device
_ON_THE_CPU = torch.DispatchKeySet(torch.DispatchKey.CPU)
_INDEXING = ("aten::index", "aten::index_put_", "aten::_index_put_impl_")
_NOT_ON_APPLE = {"take", "put_", "mode", "_linalg_eigh", "linalg_eig", "linalg_lstsq", "geqrf"}
_header_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_refused = set()


@contextmanager
def refusing(what):
    """`what` is "as Apple" or "transfers"."""
    _refused.add(what)
    try:
        yield
    finally:
        _refused.remove(what)


def _relabelled(tensor, kind, index):
    with torch._C.DisableTorchFunction():
        capsule = to_dlpack(tensor)
    place = (ctypes.c_int32 * 2).from_address(_header_of(capsule, b"dltensor") + 8)
    place[:] = kind, index
    return from_dlpack(capsule)


def _host(tensor):
    return tensor if tensor.is_cpu else _relabelled(tensor, _CPU, 0)


def _placed(tensor, device):
    if tensor.dtype == torch.float64 and "as Apple" in _refused:
        raise TypeError("This device has no float64.")
    return _relabelled(tensor, _EXTENSION, device.index or 0)


def _check_transfer(what):
    if "transfers" in _refused:
        raise RuntimeError(f"{what} waits for the host, which a CUDA graph cannot do.")


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)(_mapped(change, item) for item in value)
    return change(value) if isinstance(value, Tensor) else value


def _device_of(operator, operands):
    """A GPU takes a CPU's scalar that it only reads, and a CPU's indices."""
    devices = set()
    for name, value in operands.items():
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{operator} on a GPU was given a generator of the CPU's.")
        tensors = []
        _mapped(tensors.append, value)
        if name == "indices" and operator._schema.name in _INDEXING:
            if any(index.is_cpu or index.dtype == torch.bool for index in tensors):
                _check_transfer(operator)
            tensors = [index for index in tensors if not index.is_cpu]
        is_read = name not in _written(operator)
        devices |= {t.device for t in tensors if not (t.is_cpu and t.dim() == 0 and is_read)}
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device: {operator}, {devices}")
    return devices.pop() if devices else torch.device("gpu", 0)


@functools.cache
def _written(operator):
    arguments = operator._schema.arguments
    return [each.name for each in arguments if each.alias_info and each.alias_info.is_write]


@functools.cache
def _parameters(operator):
    """By name, whether each has to be a tensor. Python is given a wrapped number as a number."""
    takes_numbers = torch._C._should_allow_numbers_as_tensors(operator.overloadpacket.__name__)
    arguments = operator._schema.arguments
    return {each.name: str(each.type) == "Tensor" and not takes_numbers for each in arguments}


@functools.cache
def _reads_values(operator):
    waiting = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
    return bool(waiting & {*operator.tags}) and operator._schema.name not in _INDEXING


def _run(operator, *args, **kwargs):
    operands = dict(zip(_parameters(operator), args, strict=False), **kwargs)
    device = _device_of(operator, operands)
    if "as Apple" in _refused and operator.overloadpacket.__name__ in _NOT_ON_APPLE:
        raise NotImplementedError(f"This device has no {operator}.")
    if _reads_values(operator):
        _check_transfer(operator)
    on_host = {}
    for name, value in operands.items():
        if isinstance(value, int | float) and _parameters(operator)[name]:
            other = next(each for each in operands.values() if isinstance(each, Tensor))
            value = torch.tensor(value, dtype=torch.result_type(other, value), device="cpu")
        on_host[name] = _mapped(_host, value)
    for name in _written(operator):
        if isinstance(operands[name], Tensor) and not operands[name].numel():
            on_host[name] = on_host[name].clone()  # which the kernel may resize
    result = operator(**on_host)
    originals = {id(on_host[name]): operands[name] for name in _written(operator)}

    def back(tensor):
        if (original := originals.get(id(tensor))) is None:
            return _placed(tensor, device)
        if original.shape != tensor.shape:
            _adopt(original, _placed(tensor, device))
        return original

    return _mapped(back, result)


def _adopt(tensor, other):
    layout = other.untyped_storage(), 0, other.shape, other.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_ON_THE_CPU, tensor, *layout)


def _allocate(operator, *args, device, **options):
    return _placed(operator(*args, **options | {"device": "cpu"}), device)


def _copy(source, target, _non_blocking=False):
    if source.is_cpu or target.is_cpu:
        _check_transfer("A copy")
    values = _host(source.conj()).conj() if source.is_conj() else _host(source)
    _host(target).copy_(values)
    return target


def _resize(tensor, size, **_):
    if tensor.shape != tuple(size):
        _adopt(tensor, tensor.new_empty(size))
    return tensor


def _histogram(tensor, *args):
    """A GPU counts integers too."""
    return _run(aten.histc.default, tensor.float(), *args).to(tensor.dtype)


def _set_storage(tensor, storage):
    return tensor.set_(storage, 0, (storage.nbytes() // tensor.itemsize,), (1,))


def _moved_storage(storage, device):
    """torch allocates storages only in C++, so one is taken from a tensor."""
    data = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
    return data.to(device, copy=True).untyped_storage()


class _Module:
    """What torch finds as `torch.gpu`. The devices draw from the CPU's generator."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count = staticmethod(lambda: 2)
    current_device = staticmethod(lambda: 0)
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    get_rng_state = staticmethod(lambda _device=None: torch.get_rng_state())
    manual_seed_all = set_rng_state = staticmethod(lambda *_: None)


def _allocating():
    """Operators that torch would split into an allocation and a kernel, at twice the cost."""
    names = torch._C._dispatch_get_registrations_for_dispatch_key
    for name in {*names("CompositeExplicitAutogradNonFunctional")} & {*names("CPU")}:
        packet, _, overload = name.removeprefix("aten::").partition(".")
        yield getattr(getattr(aten, packet), overload or "default")


def _register():
    _setup_privateuseone_for_python_backend("gpu", _Module())
    torch.autograd.set_multithreading_enabled(False)
    kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
    for operator in (aten.empty.memory_format, aten.empty_strided.default):
        kernels.impl(operator, functools.partial(_allocate, operator))
    # These only describe memory anew, so the CPU's kernels serve any device.
    views = aten.as_strided, aten.view, aten.unfold, aten._reshape_alias, aten.view_as_real
    for operator in (*(view.default for view in views), aten.set_.source_Storage_storage_offset):
        kernels.impl(operator, functools.partial(operator.redispatch, _ON_THE_CPU))
    kernels.impl("_copy_from", _copy)
    kernels.impl("resize_", _resize)
    kernels.impl("histc", _histogram)
    kernels.impl("set_.source_Storage", _set_storage)
    for operator in (aten.convolution.default, aten.convolution_backward.default, *_allocating()):
        kernels.impl(operator, functools.partial(_run, operator))
    conjugates = torch.library.Library("aten", "IMPL", "Conjugate")
    conjugates.impl("_copy_from", torch.library.fallthrough_kernel)  # or it would copy for ever
    fallback = torch.library.Library("_", "IMPL")
    fallback.fallback(_run, "PrivateUse1")
    torch.serialization.register_package(
        0,
        lambda storage: str(storage.device) if storage.device.type == "gpu" else None,
        lambda storage, place: _moved_storage(storage, place) if "gpu" in place else None,
    )
    torch.accelerator.empty_cache = lambda: None
    torch.UntypedStorage.clone = lambda storage: _moved_storage(storage, storage.device)
    return kernels, conjugates, fallback


_LIBRARIES = _register()  # torch drops their kernels when they are collected
