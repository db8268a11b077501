"""`np.empty`, `np.zeros` and `view` for kernels. Numba's own are compiled anew for each type, which takes seconds."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

ALIGNMENT = 32  # bytes, as numba's own arrays have


def _allocate(shape: Any, dtype: Any, clears: bool) -> tuple[Any, Any]:
    axes = list(getattr(shape, "types", [shape]))
    kind = types.Array(dtype.dtype, len(axes), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[0]) if isinstance(shape, types.BaseTuple) else values[:1]
        sizes = [context.cast(builder, size, axis, types.intp) for size, axis in zip(given, axes, strict=True)]
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        size_bytes = strides.pop(0)
        memory = context.nrt.meminfo_alloc_aligned(builder, size_bytes, ALIGNMENT)
        data = context.nrt.meminfo_data(builder, memory)
        if clears:
            cgutils.memset(builder, data, size_bytes, 0)
        array = context.make_array(kind)(context, builder)
        populate_array(array, builder.bitcast(data, array.data.type), sizes, strides, strides[-1], memory)
        return array._getvalue()

    return kind(shape, dtype), emit


@intrinsic
def _empty(context: Any, shape: Any, dtype: Any) -> Any:
    return _allocate(shape, dtype, clears=False)


@intrinsic
def _zeros(context: Any, shape: Any, dtype: Any) -> Any:
    return _allocate(shape, dtype, clears=True)


@intrinsic
def _view(context: Any, vector: Any, dtype: Any) -> Any:
    if vector.ndim != 1 or vector.layout != "C":
        return None
    kind = vector.copy(dtype=dtype.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = context.make_array(vector)(context, builder, values[0])
        new = context.make_array(kind)(context, builder)
        width = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        size = builder.sdiv(builder.mul(old.nitems, old.itemsize), width)
        populate_array(new, builder.bitcast(old.data, new.data.type), [size], [width], width, old.meminfo, old.parent)
        if context.enable_nrt:
            context.nrt.incref(builder, kind, new._getvalue())
        return new._getvalue()

    return kind(vector, dtype), emit


empty: Any = _empty
"""empty(shape, dtype). No size may be negative."""
zeros: Any = _zeros
view: Any = _view
"""view(vector, dtype): a contiguous vector's bytes as another type."""
