"""PyTorch's modules as updates, and results back into them. PyTorch is never imported here."""

import sys
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._dtypes import is_supported
from .errors import InputError


def _torch() -> Any:
    """PyTorch or ``None``. Whoever holds a module or a tensor has imported it."""
    return sys.modules.get("torch")


def is_module(value: Any) -> bool:
    return _torch() is not None and isinstance(value, _torch().nn.Module)


def _identity(tensor: Any) -> Hashable:
    """Equal for tied tensors, which view the same memory in the same way."""
    try:
        if address := tensor.data_ptr():
            return tensor.device, address, tensor.dtype, tensor.shape, tensor.stride()
    except (AttributeError, RuntimeError, ValueError):
        pass
    # Empty, meta, sparse and lazy tensors have no address, nor has a module's extra state.
    return id(tensor)


def _without_ties(state: Mapping[Any, Any]) -> OrderedDict[Any, Any]:
    """Each tensor under the first of its names."""
    first_names: dict[Hashable, Any] = {}
    for name, tensor in state.items():
        first_names.setdefault(_identity(tensor), name)
    return OrderedDict((name, state[name]) for name in first_names.values())


def state_of(module: Any) -> OrderedDict[str, Any]:
    """The module's ``state_dict`` without the later copies of tied tensors."""
    return _without_ties(module.state_dict(keep_vars=True))


def load_into(model: Any, result: Any) -> None:
    """Copy a result into a PyTorch module, a tensor or array, or a dict or list of them, in place.

    Each tensor keeps its device, its type and its ties. Among tied names, the first in the model's
    order that the result has wins. Tensors that the result lacks are left alone. ``InputError``
    means that nothing was changed.
    """
    state = model.state_dict(keep_vars=True) if is_module(model) else model
    if isinstance(state, np.ndarray) or (_torch() and isinstance(state, _torch().Tensor)):
        state = [state]
        result = None if result is None else [result]
    if isinstance(state, list | tuple):
        state = _by_position(state)
        if isinstance(result, list | tuple):
            result = _by_position(result)
    if not isinstance(state, Mapping):
        raise InputError(
            f"the model is a {type(model).__name__}; pass a module, or a dict or list of its arrays"
        )
    if result is None:
        raise InputError(
            "there is no model to load; give the server a `base`, or `share_result` for results"
        )
    if not isinstance(result, Mapping):
        raise InputError(
            f"the result is a {type(result).__name__}; pass the dict in the `result` of an "
            "aggregation of modules or state_dicts"
        )
    arrays = {name: _checked(name, value, state) for name, value in result.items()}
    targets = _without_ties({name: state[name] for name in state if name in arrays})
    for name, target in targets.items():
        _copy(arrays[name], target)


def _by_position(arrays: Sequence[Any]) -> dict[str, Any]:
    return {f"arr_{index}": array for index, array in enumerate(arrays)}


def _check_target(name: str, target: Any) -> None:
    if isinstance(target, np.ndarray):
        if not target.flags.writeable:
            raise InputError(f"array {name!r} of the model is read-only; load into a copy")
    elif _torch() is None or not isinstance(target, _torch().Tensor):
        raise InputError(f"{name!r} of the model is no PyTorch tensor or array; assign it yourself")
    elif (
        target.is_meta or _torch().nn.parameter.is_lazy(target) or target.layout != _torch().strided
    ):
        raise InputError(f"tensor {name!r} of the model has no dense values; materialize it first")


def _checked(name: str, value: Any, state: Mapping[str, Any]) -> NDArray[Any]:
    """The value as an array that can be copied into the tensor of its name."""
    if name not in state:
        raise InputError(
            f"tensor {name!r} of the result is not in the model; "
            "load it into the kind of model that was aggregated"
        )
    target = state[name]
    _check_target(name, target)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"tensor {name!r} of the result is no NumPy array: {error}") from error
    if not is_supported(array.dtype):
        raise InputError(
            f"tensor {name!r} of the result has the type {array.dtype}; "
            "use floats, integers or bool"
        )
    if array.shape != tuple(target.shape):
        raise InputError(
            f"tensor {name!r} has shape {array.shape} in the result but {tuple(target.shape)} in "
            "the model; load it into the kind of model that was aggregated"
        )
    if isinstance(target, np.ndarray):
        is_whole = target.dtype.kind in "biu"
    else:
        is_whole = not (target.is_floating_point() or target.is_complex())
    return _as_integers(name, array, target.dtype) if is_whole else array


def _as_integers(name: str, array: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """Rounds to nearest and checks the range, where PyTorch would truncate and wrap around."""
    if array.dtype.kind not in "biu":
        array = np.asarray(np.rint(array.astype(np.float64)))
    library = np if isinstance(dtype, np.dtype) else _torch()
    if "bool" not in str(dtype) and array.size:
        limits = library.iinfo(dtype)
        if not limits.min <= array.min().item() <= array.max().item() <= limits.max:
            raise InputError(
                f"tensor {name!r} of the result does not fit the model's {dtype}; "
                "load a mean, or leave this tensor out"
            )
    return array


def _copy(array: NDArray[Any], target: Any) -> None:
    if isinstance(target, np.ndarray):
        target[...] = array
        return
    # PyTorch takes only writable arrays in native byte order, and not NumPy's bfloat16.
    dtype = np.float32 if array.dtype.name == "bfloat16" else array.dtype.newbyteorder("=")
    source = _torch().from_numpy(np.array(array, dtype, order="C"))
    # Unlike no_grad, this also allows writing to tensors that were made for inference.
    with _torch().inference_mode():
        target.copy_(source)
