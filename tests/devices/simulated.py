"""An accelerator made of CPU tensors, as strict as a real one. A process cannot unregister it.

It refuses an operation on tensors of two devices, can refuse float64, and counts how often the host
waits for it.
"""

import functools

import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
NAME = "simulated"
# Their results, or the shapes of those, must be known to the host.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "is_nonzero"}
INDEXING = {"index", "index_put_", "index_put", "_index_put_impl_"}  # which take CPU indices


class Device:
    waits, has_float64 = 0, True


class Held(torch.Tensor):
    """A tensor on the device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype in (torch.float64, torch.complex128) and not Device.has_float64:
            raise TypeError("The simulated device has no float64.")
        held = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=torch.device(NAME, 0),
        )
        held.inner = inner
        return held

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the simulated device is no NumPy array.")
        return self.cpu().numpy(force=True)

    def data_ptr(self):
        return self.inner.data_ptr()

    def __reduce_ex__(self, protocol):  # a file names no device that the reader could lack
        return self.inner.detach().requires_grad_(self.requires_grad).__reduce_ex__(protocol)

    def __getitem__(self, index):
        listed = isinstance(index, list | range)  # torch would build that past any dispatch mode
        return super().__getitem__(torch.tensor(index, device="cpu") if listed else index)

    def __repr__(self):
        return f"Held({self.inner!r})"


def map_tensors(function, x):
    """As torch's `tree_map`, which would double the tests' time."""
    if isinstance(x, (list, tuple)):
        return type(x)([map_tensors(function, y) for y in x])
    if isinstance(x, dict):
        return {key: map_tensors(function, y) for key, y in x.items()}
    return function(x) if isinstance(x, torch.Tensor) else x


def dispatch(function, args, kwargs):
    name, tensors = function.overloadpacket.__name__, []

    def unwrap(x):
        tensors.append(x)
        return x.inner if isinstance(x, Held) else x

    inner_args, kwargs = map_tensors(unwrap, args), map_tensors(unwrap, kwargs)
    held = {id(x.inner): x for x in tensors if isinstance(x, Held)}
    target = kwargs.get("device")
    there = torch.device(target).type == NAME if target is not None else bool(held)
    if not (held or there):
        return function(*args, **kwargs)
    if name == "copy_":
        there = isinstance(args[0], Held)
    elif held:
        strict = [args[0], *args[2:3]] if name in INDEXING else tensors
        if any(type(x) is torch.Tensor and x.ndim for x in strict):
            raise RuntimeError(f"{function} got tensors of two devices.")
    masks = name in INDEXING and any(x.dtype == torch.bool for x in args[1] if x is not None)
    Device.waits += name in WAITING or masks or not there
    if target is not None:
        kwargs = {**kwargs, "device": torch.device("cpu")}
    if not Device.has_float64 and kwargs.get("dtype") == torch.float64 and there:
        raise TypeError("The simulated device has no float64.")

    def hold(x):
        return held[id(x)] if id(x) in held else Held(x)

    result = function(*inner_args, **kwargs)
    result = map_tensors(hold, result) if there else result
    if torch.Tag.inplace_view in function.tags:  # the wrapper must change its shape too
        with no_dispatch():
            included = torch._C._meta_in_tls_dispatch_include()
            torch._C._set_meta_in_tls_dispatch_include(True)
            function(result, *inner_args[1:], **kwargs)
            torch._C._set_meta_in_tls_dispatch_include(included)
    return result


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def by_way_of_the_cpu(function):
    """For the constructors that no dispatch mode sees."""

    @functools.wraps(function)
    def construct(data, *args, device=None, requires_grad=False, **kwargs):
        if device is None:
            device = data.device if isinstance(data, torch.Tensor) else torch.empty(0).device
        if torch.device(device).type == NAME and not isinstance(data, torch.Tensor):
            made = function(data, *args, device="cpu", **kwargs).to(device)
        else:
            made = function(data, *args, device=device, **kwargs)
        return made.requires_grad_() if requires_grad else made

    return construct


def install():
    """Register the device, and return its name."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.tensor, torch.as_tensor = map(by_way_of_the_cpu, (torch.tensor, torch.as_tensor))
    Held.new_tensor = lambda self, data, dtype=None: torch.tensor(
        data, dtype=dtype or self.dtype, device=self.device
    )
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # `.data =` cannot convert
    torch.autograd.set_multithreading_enabled(False)
    Factories().__enter__()
    return NAME
