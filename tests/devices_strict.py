"""A second device that exists on any machine, and is as strict as a GPU.

Its tensors wrap CPU tensors. It refuses operands or a generator from another device, and NumPy's
access. Like CUDA's atomics, its `index_add_` sums in no fixed order. Importing it changes torch for
the whole process, so only `devices_worker.py` does.
"""

import collections
import functools
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("strict")
torch._C._set_only_lift_cpu_tensors(True)
torch.autograd.set_multithreading_enabled(False)
torch.strict.get_amp_supported_dtype = lambda: [torch.bfloat16]

DEVICE, HOST = torch.device("strict", 0), torch.device("cpu")
DOUBLES = (torch.float64, torch.complex128)
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # take indices from the host
NOT_ON_MPS = {"_linalg_eigh", "linalg_qr", "_linalg_svd", "linalg_pinv"}
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided",
             "_unsafe_view", "_local_scalar_dense"}  # fmt: skip
# On CUDA each of these makes the host wait: for a value, for a size, or for a solver's status.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2",
           "unique_dim", "unique_consecutive", "repeat_interleave", "_linalg_svd", "_linalg_eigh",
           "linalg_pinv", "_linalg_check_errors"}  # fmt: skip


class Device:
    """What the device is like, and what it has done."""

    is_like_mps = False
    # Multiply-adds, and bytes from the host, by dtype.
    products, received = collections.Counter(), collections.Counter()
    held, peak = {}, 0
    # Operators that start a kernel, and those that wait for the device, under `label(name)`.
    launches, waits, label = collections.Counter(), collections.Counter(), str
    shuffler = torch.Generator().manual_seed(0)

    @classmethod
    def note(cls, storage):
        if storage._cdata not in cls.held:
            cls.held[storage._cdata] = storage.nbytes()
            weakref.finalize(storage, cls.held.pop, storage._cdata)
            if storage.nbytes() > 10_000:
                cls.peak = max(cls.peak, sum(cls.held.values()))


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if Device.is_like_mps and values.dtype in DOUBLES:
            raise TypeError("this device has no double precision")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.values = values
        Device.note(values.untyped_storage())
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})

    def __repr__(self):
        return f"Resident({self.values})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return memo.setdefault(id(self), copy)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on the strict device must be copied to the host first")
        return self.detach().cpu().numpy(force=True)


HostGenerator, GENERATOR_DEVICES = torch.Generator, {}


class AnyGenerator(type(HostGenerator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, HostGenerator)


class Generator(HostGenerator, metaclass=AnyGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        GENERATOR_DEVICES[self._cdata] = torch.device(device)

    @property
    def device(self):
        return GENERATOR_DEVICES[self._cdata]


torch.Generator = Generator


def leaves_of(items):
    """An operator's arguments nest one deep at most, and torch's pytrees are ten times slower."""
    return [x for item in items for x in (item if isinstance(item, list | tuple) else (item,))]


def mapped(kind, function, item):
    if isinstance(item, list | tuple):
        return type(item)([mapped(kind, function, each) for each in item])
    return function(item) if isinstance(item, kind) else item


@functools.cache
def traits(operator):
    """Its name, whether it writes to an argument, and whether it starts a kernel."""
    name = operator._schema.name.partition("::")[2]
    is_free = operator.is_view or name in NO_KERNEL or torch.Tag.inplace_view in operator.tags
    return name, operator._schema.is_mutable, not is_free


def check(operator, name, args, leaves, lands_here):
    for item in leaves:
        if isinstance(item, HostGenerator):
            home = GENERATOR_DEVICES.get(item._cdata, HOST)
            if (home.type == "strict") != lands_here:
                raise RuntimeError(f"{name} got a generator on {home}")
    residents = [item for item in leaves if isinstance(item, Resident)]
    if not residents or name in COPIES:
        return
    is_complex_solve = name == "linalg_solve_triangular" and args[0].is_complex()
    if Device.is_like_mps and (name in NOT_ON_MPS or is_complex_solve):
        raise NotImplementedError(f"{name} has no kernel on this device")
    operands = leaves_of([args[0], *args[2:]]) if name in INDEXING else leaves
    visitors = [x for x in operands if isinstance(x, torch.Tensor) and not isinstance(x, Resident)]
    writes_host = traits(operator)[1] and not isinstance(args[0], Resident)
    if writes_host or any(visitor.ndim for visitor in visitors):
        raise RuntimeError(f"{name} got tensors on both the host and the strict device")


def count_launch(operator, name, args, lands_here):
    if traits(operator)[2]:
        Device.launches[Device.label(name)] += 1
    is_fetch = not lands_here or (name == "copy_" and not isinstance(args[0], Resident))
    has_mask = name in INDEXING and any(it is not None and it.dtype == torch.bool for it in args[1])
    if name in WAITING or is_fetch or has_mask:
        Device.waits[Device.label(name)] += 1


def count(name, args):
    first = args[0] if args else None
    if name in COPIES and not isinstance(source := args[name == "copy_"], Resident):
        Device.received[source.dtype] += source.numel() * source.element_size()
    elif name in ("mm", "bmm", "mv"):
        Device.products[first.dtype] += first.numel() * (1 if name == "mv" else args[1].shape[-1])
    elif name in ("addmm", "addmm_", "baddbmm", "baddbmm_"):
        Device.products[first.dtype] += args[1].numel() * args[2].shape[-1]
    elif name == "linalg_solve_triangular":
        Device.products[first.dtype] += args[1].numel() * first.shape[-1] / 2
    elif name in ("linalg_cholesky_ex", "linalg_qr", "_linalg_eigh", "_linalg_svd"):
        factor = {"linalg_cholesky_ex": 1 / 6, "linalg_qr": 2, "_linalg_eigh": 4}.get(name, 10)
        Device.products[first.dtype] += factor * first.numel() * min(first.shape[-2:])


def on_host(operator, args, kwargs):
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
    ):
        return operator(*args, **kwargs)


def dispatch(operator, args, kwargs):
    (name, is_mutable, _), leaves = traits(operator), leaves_of((*args, *kwargs.values()))
    is_involved, target = any(isinstance(item, Resident) for item in leaves), kwargs.get("device")
    lands_here = is_involved if target is None else target.type == "strict"
    check(operator, name, args, leaves, lands_here)
    if not (is_involved or lands_here):
        return on_host(operator, args, kwargs)
    count(name, args)
    count_launch(operator, name, args, lands_here)
    inner, given = mapped(Resident, lambda x: x.values, (args, tuple(kwargs.values())))
    options = dict(zip(kwargs, given, strict=True))
    if target is not None:
        options["device"] = HOST
    if name == "index_add_":
        order = torch.randperm(len(inner[2]), generator=Device.shuffler)
        inner = (*inner[:2], inner[2][order], inner[3].index_select(inner[1], order))
    result = on_host(operator, inner, options)
    if name == "copy_":
        return args[0]
    if not lands_here:
        return result
    wrapped = mapped(torch.Tensor, Resident, result)
    if is_mutable:
        return return_and_correct_aliasing(operator, args, kwargs, wrapped)
    return wrapped


class Everywhere(TorchDispatchMode):
    """Factories have no tensor to dispatch on."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})


Everywhere().__enter__()
