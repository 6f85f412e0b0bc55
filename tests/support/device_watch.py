"""Watch, on the CPU, what a computation would do on a GPU."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from importlib.resources import files

import torch
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Torch accepts this and runs on the CPU, but it is not equal to the plain "cpu" that stands for the host.
DEVICE = torch.device("cpu", 1)

_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
_QUESTIONS = {"__get__", "__len__", "numel", "dim", "size"}
_MAY_CROSS = {"copy_", "__getitem__", "__setitem__"}
# The size of the result, or a check for errors, makes the host wait for the device.
_HIDDEN_READS = {"nonzero", "masked_select", "_unique2", "_linalg_check_errors", "repeat_interleave"}


@dataclass
class Record:
    operators: Counter = field(default_factory=Counter)
    """(operator, layouts of its tensors) -> calls."""
    reads: int = 0
    """The times that the host waited for numbers from the device."""
    scalars: int = 0
    host_work: list = field(default_factory=list)
    """Where a tensor was made on the host, or an array crossed over."""

    @property
    def launches(self):
        return sum(count for (operator, _), count in self.operators.items() if not operator.is_view)


def _tensors(tree):
    """Those with memory of their own; the wrappers of torch.func have none."""
    if type(tree) is torch.Tensor:
        return [] if torch._C._functorch.is_functorch_wrapped_tensor(tree) else [tree]
    return [leaf for branch in tree for leaf in _tensors(branch)] if isinstance(tree, list | tuple) else []


def _storage(tensor):
    return (tensor if tensor.layout == torch.strided else tensor.values()).untyped_storage()


def _on_device(tensor):
    return getattr(_storage(tensor), "on_device", False)


def _place(name):
    frame = sys._getframe(2)
    return f"{name} at {frame.f_code.co_filename}:{frame.f_lineno}"


class SimulatedDevice(TorchFunctionMode):
    """Marks the tensors that would be on `DEVICE`, and notes in `faults` what CUDA would refuse."""

    def __init__(self):
        super().__init__()
        self.record, self.faults = Record(), set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        if name in _QUESTIONS and function != torch.Tensor.device.__get__:
            return function(*args, **kwargs)
        inputs = _tensors([*args, *kwargs.values()])
        present = any(map(_on_device, inputs))
        if function == torch.Tensor.device.__get__ and present:
            return DEVICE
        result = function(*args, **kwargs)

        target = "cpu" if name == "cpu" else kwargs.get("device")
        if name == "to":
            target = next((arg for arg in args if isinstance(arg, str | torch.device)), target)
        arrives = present if target is None else torch.device(target) == DEVICE
        if name in _READS and present:
            self.record.reads += 1
            self.record.scalars += inputs[0].numel()
        if name in ("numpy", "__array__"):
            self.record.host_work.append(_place(name))
            if present and not kwargs.get("force"):
                self.faults.add(_place(name))
        if target is not None and inputs and arrives != present:
            self.record.host_work.append(_place(name))
            result = result.clone()
        elif present and any(tensor.ndim and not _on_device(tensor) for tensor in inputs):
            self.record.host_work.append(_place(name))
            if name not in _MAY_CROSS or (name != "copy_" and not _on_device(inputs[0])):
                self.faults.add(_place(name))
            arrives = _on_device(inputs[0])

        outputs = _tensors(result)
        uploads = name in ("tensor", "as_tensor") and not inputs
        if outputs and (uploads or not arrives):
            self.record.host_work.append(_place(name))
        for tensor in outputs if arrives else ():
            _storage(tensor).on_device = True
        return result


class OperatorLog(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and importing the compiler takes seconds.

    def __init__(self, device):
        super().__init__()
        self._device = device

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            record, inputs = self._device.record, _tensors(args)
            record.operators[operator, frozenset(tensor.layout for tensor in inputs)] += 1
            name = operator.overloadpacket.__name__
            masked = name in ("index", "index_put_") and any(t.dtype == torch.bool for t in inputs[1:])
            record.reads += name in _HIDDEN_READS or masked
            return operator(*args, **(kwargs or {}))


def runs_on_cuda(operator, layouts, table):
    """Whether PyTorch's table of operators gives this one a CUDA kernel for these layouts."""
    keys = table[operator.name().removeprefix("aten::")]
    backends = {torch.strided: "CUDA", torch.sparse_coo: "SparseCUDA", torch.sparse_csr: "SparseCsrCUDA"}
    wanted = {backends[layout] for layout in layouts - {torch.strided} or {torch.strided}}
    return wanted <= keys or any(key.startswith("Composite") for key in keys)


def operator_table():
    """Operator -> dispatch keys, from the native_functions.yaml that every build of PyTorch ships."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {
        entry["func"].partition("(")[0]: entry
        for entry in yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    }

    def keys(entry):
        found = {key for names in entry.get("dispatch", {}) for key in names.split(", ")}
        if "ufunc_inner_loop" in entry:
            found |= {"CPU", "CUDA"}
        if "structured_delegate" in entry:
            found |= keys(entries[entry["structured_delegate"]])
        return found or {"CompositeImplicitAutograd"}

    return {name: keys(entry) for name, entry in entries.items()}
