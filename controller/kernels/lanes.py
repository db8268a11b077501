"""SIMD values for numba: 16 real or complex float32 numbers that behave as one.

They become LLVM vectors, so the kernels vectorise by construction: one register with AVX-512, two with AVX2, four
with NEON. A plain number in an expression is copied to every lane. A comparison gives a mask for `where`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 16
TAG_BITS = 13
Lanes = Any  # for annotations: such a value exists only inside a kernel

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS, _FLAGS = (ir.VectorType(each, LANES) for each in (_FLOAT, _INT, ir.IntType(1)))
_PAIR = ir.LiteralStructType([_FLOATS, _FLOATS])
_FAST = ("contract", "nnan", "nsz", "arcp", "afn")


class LanesType(types.Type):
    pass


REAL, COMPLEX, MASK = (LanesType(f"{kind}_lanes") for kind in ("real", "complex", "mask"))


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, {REAL: _FLOATS, COMPLEX: _PAIR, MASK: _FLAGS}[kind])


class _Call:
    """Emits the code of one call. A value in lanes is handled as its parts: [real] or [real, imaginary]."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.kinds, self.result = signature.args, signature.return_type

    def number(self, index: int, kind: Any) -> Any:
        return self.context.cast(self.builder, self.values[index], self.kinds[index], kind)

    def parts(self, index: int) -> list[Any]:
        kind, value = self.kinds[index], self.values[index]
        if kind == COMPLEX:
            return [self.builder.extract_value(value, part) for part in (0, 1)]
        if isinstance(kind, types.Complex):
            value = self.number(index, types.complex64)
            return [self.splat(self.builder.extract_value(value, part)) for part in (0, 1)]
        return [value if isinstance(kind, LanesType) else self.splat(self.number(index, types.float32))]

    def real(self, index: int) -> Any:
        (part,) = self.parts(index)
        return part

    def join(self, parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        return self.builder.insert_value(self.builder.insert_value(_PAIR(ir.Undefined), parts[0], 0), parts[1], 1)

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(number.type, LANES)(ir.Undefined), number, _INT(0))
        return self.shuffle(first, first, [0] * LANES)

    def shuffle(self, first: Any, second: Any, order: Any) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(list(order)))

    def llvm(self, name: str, *vectors: Any) -> Any:
        signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{LANES}f32")
        return self.builder.call(function, vectors, fastmath=_FAST)

    def multiply(self, a: list[Any], b: list[Any], plus: list[Any] | None = None) -> list[Any]:
        result = list(plus or [_FLOATS([-0.0] * LANES)] * max(len(a), len(b)))
        for i, left in enumerate(a):
            for j, right in enumerate(b):
                factor = self.builder.fneg(left) if i and j else left
                result[i ^ j] = self.llvm("fmuladd", factor, right, result[i ^ j])
        return result

    def fold(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        for bit in reversed(range(LANES.bit_length() - 1)):
            vector = combine(vector, self.shuffle(vector, vector, [lane ^ (1 << bit) for lane in range(LANES)]))
        return self.builder.extract_element(vector, _INT(0))

    def data(self, index: int) -> Any:
        return self.context.make_array(self.kinds[index])(self.context, self.builder, self.values[index]).data

    def lane_pointers(self) -> list[Any]:
        """For (array, indices, ...): the address of array[indices[lane]][lane] in each lane."""
        build = self.builder
        rows = build.mul(build.fptosi(self.real(1), _INTS), _ints(LANES))
        offsets, base = build.add(rows, _INTS(list(range(LANES)))), build.bitcast(self.data(0), _FLOAT.as_pointer())
        return [build.gep(base, [build.extract_element(offsets, _INT(lane))]) for lane in range(LANES)]

    def run_pointer(self) -> Any:
        """For (complex64 vector, start, ...): the address of 16 numbers, as 32 floats."""
        address = self.builder.gep(self.data(0), [self.number(1, types.intp)])
        return self.builder.bitcast(address, ir.VectorType(_FLOAT, 2 * LANES).as_pointer())


def _ints(value: int) -> Any:
    return _INTS([value] * LANES)


def _floats(value: float) -> Any:
    return _FLOATS([value] * LANES)


def _widest(*kinds: Any) -> Any:
    return COMPLEX if any(kind == COMPLEX or isinstance(kind, types.Complex) for kind in kinds) else REAL


def _typer(arity: int, result: Any) -> Callable[[Any], Any]:
    rule = (lambda *kinds: result) if isinstance(result, types.Type) else result
    return lambda context: (lambda a: rule(a), lambda a, b: rule(a, b), lambda a, b, c: rule(a, b, c))[arity - 1]


def _function(arity: int, result: Any) -> Callable[[Callable[[_Call], Any]], Any]:
    """Makes an emitter callable from kernels. `result` is a type, or a function of the arguments' types."""

    def register(emit: Callable[[_Call], Any]) -> Any:
        type_callable(emit)(_typer(arity, result))
        lower_builtin(emit, *[types.Any] * arity)(lambda *call: emit(_Call(*call)))
        return emit

    return register


def _operator(functions: list[Any], result: Any, emit: Callable[[_Call], Any]) -> None:
    def rule(*kinds: Any) -> Any:
        return (result or _widest(*kinds)) if any(isinstance(kind, LanesType) for kind in kinds) else None

    for function in functions:
        type_callable(function)(_typer(2, rule))
        for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(function, *kinds)(lambda *call: emit(_Call(*call)))


def _partwise(name: str) -> Callable[[_Call], Any]:
    return lambda c: c.join(
        [getattr(c.builder, name)(a, b, flags=_FAST) for a, b in zip(c.parts(0), c.parts(1), strict=True)]
    )


_operator([operator.add, operator.iadd], None, _partwise("fadd"))
_operator([operator.sub, operator.isub], None, _partwise("fsub"))
_operator([operator.mul, operator.imul], None, lambda c: c.join(c.multiply(c.parts(0), c.parts(1))))
_operator([operator.truediv], REAL, lambda c: c.builder.fdiv(c.real(0), c.real(1), flags=_FAST))
_operator([operator.gt], MASK, lambda c: c.builder.fcmp_ordered(">", c.real(0), c.real(1)))
_operator([operator.eq], MASK, lambda c: c.builder.fcmp_ordered("==", c.real(0), c.real(1)))


def _zeros(c: _Call) -> Any:
    context, build, size = c.context, c.builder, c.number(0, types.intp)
    width = size.type(context.get_abi_sizeof(context.get_data_type(c.result.dtype)))
    memory = context.nrt.meminfo_alloc_aligned(build, build.mul(size, width), 4 * LANES)
    data = context.nrt.meminfo_data(build, memory)
    cgutils.memset(build, data, build.mul(size, width), 0)
    array = context.make_array(c.result)(context, build)
    populate_array(array, build.bitcast(data, array.data.type), [size], [width], width, memory)
    return array._getvalue()


real_zeros = _function(1, types.Array(REAL, 1, "C"))(lambda c: _zeros(c))
complex_zeros = _function(1, types.Array(COMPLEX, 1, "C"))(lambda c: _zeros(c))


@_function(1, _widest)
def every(c: _Call) -> Any:
    """every(number): that number in each lane."""
    return c.join(c.parts(0))


@_function(1, REAL)
def count_from(c: _Call) -> Any:
    """count_from(number): number, number + 1, ..."""
    return c.builder.fadd(c.real(0), _FLOATS([float(lane) for lane in range(LANES)]))


@_function(2, lambda value, lane: types.complex64 if value == COMPLEX else types.float32)
def pick(c: _Call) -> Any:
    """pick(value, lane): the number in one lane."""
    numbers = [c.builder.extract_element(part, c.number(1, types.int32)) for part in c.parts(0)]
    return numbers[0] if len(numbers) == 1 else cgutils.make_anonymous_struct(c.builder, numbers)


@_function(3, _widest)
def multiply_add(c: _Call) -> Any:
    """multiply_add(a, b, c): a * b + c, fused."""
    return c.join(c.multiply(c.parts(0), c.parts(1), c.parts(2)))


@_function(1, COMPLEX)
def conj(c: _Call) -> Any:
    real, imaginary = c.parts(0)
    return c.join([real, c.builder.fneg(imaginary)])


@_function(2, REAL)
def dot(c: _Call) -> Any:
    """dot(a, b): the real part of conj(a) * b."""
    (a_real, a_imaginary), (b_real, b_imaginary) = c.parts(0), c.parts(1)
    return c.multiply([a_real], [b_real], c.multiply([a_imaginary], [b_imaginary]))[0]


@_function(1, REAL)
def sqrt(c: _Call) -> Any:
    return c.llvm("sqrt", c.real(0))


@_function(1, REAL)
def log2(c: _Call) -> Any:
    """Of positive numbers, to 1e-6: the exponent, plus the series of artanh for a mantissa within sqrt(2) of 1."""
    build = c.builder
    bits = build.bitcast(c.real(0), _INTS)
    exponent = build.ashr(build.sub(bits, _ints(0x3F3504F3)), _ints(23))
    mantissa = build.bitcast(build.sub(bits, build.shl(exponent, _ints(23))), _FLOATS)
    z = build.fdiv(build.fsub(mantissa, _floats(1)), build.fadd(mantissa, _floats(1)))
    series, square = _floats(2.88539008 / 7), build.fmul(z, z)
    for order in (5, 3, 1):
        series = c.llvm("fmuladd", series, square, _floats(2.88539008 / order))
    return c.llvm("fmuladd", series, z, build.sitofp(exponent, _FLOATS))


@_function(2, REAL)
def minimum(c: _Call) -> Any:
    return c.llvm("minnum", c.real(0), c.real(1))


@_function(2, REAL)
def maximum(c: _Call) -> Any:
    return c.llvm("maxnum", c.real(0), c.real(1))


@_function(3, _widest)
def where(c: _Call) -> Any:
    """where(mask, a, b)."""
    return c.join([c.builder.select(c.values[0], a, b) for a, b in zip(c.parts(1), c.parts(2), strict=True)])


@_function(1, types.boolean)
def anywhere(c: _Call) -> Any:
    return c.builder.icmp_unsigned("!=", c.builder.bitcast(c.values[0], ir.IntType(LANES)), ir.IntType(LANES)(0))


@_function(1, lambda value: types.complex64 if value == COMPLEX else types.float32)
def total(c: _Call) -> Any:
    """The sum over the lanes."""
    numbers = [c.fold(part, c.builder.fadd) for part in c.parts(0)]
    return numbers[0] if len(numbers) == 1 else cgutils.make_anonymous_struct(c.builder, numbers)


@_function(2, REAL)
def tag(c: _Call) -> Any:
    """tag(value, index): the value with the index in its lowest bits, which then travels with it through a sort."""
    kept = c.builder.and_(c.builder.bitcast(c.real(0), _INTS), _ints(-1 << TAG_BITS))
    return c.builder.bitcast(c.builder.or_(kept, c.splat(c.number(1, types.int32))), _FLOATS)


@_function(1, REAL)
def tag_of(c: _Call) -> Any:
    return c.builder.sitofp(c.builder.and_(c.builder.bitcast(c.real(0), _INTS), _ints(2**TAG_BITS - 1)), _FLOATS)


@_function(2, REAL)
def gather(c: _Call) -> Any:
    """gather(array, indices): array[indices], with its own index in each lane."""
    result = _FLOATS(ir.Undefined)
    for lane, pointer in enumerate(c.lane_pointers()):
        result = c.builder.insert_element(result, c.builder.load(pointer), _INT(lane))
    return result


@_function(3, types.none)
def scatter(c: _Call) -> Any:
    """scatter(array, indices, value): array[indices] = value, with its own index in each lane."""
    for lane, pointer in enumerate(c.lane_pointers()):
        c.builder.store(c.builder.extract_element(c.real(2), _INT(lane)), pointer)
    return c.context.get_dummy_value()


@_function(2, COMPLEX)
def load(c: _Call) -> Any:
    """load(vector, start): 16 neighbours of a contiguous complex64 array."""
    run = c.builder.load(c.run_pointer(), align=4)
    return c.join([c.shuffle(run, run, range(part, 2 * LANES, 2)) for part in (0, 1)])


@_function(3, types.none)
def store(c: _Call) -> Any:
    """store(vector, start, value): the reverse of `load`."""
    order = [lane + part * LANES for lane in range(LANES) for part in (0, 1)]
    c.builder.store(c.shuffle(c.parts(2)[0], c.parts(2)[1], order), c.run_pointer(), align=4)
    return c.context.get_dummy_value()


@_function(1, COMPLEX)
def random(c: _Call) -> Any:
    """random(counter): uniform on the square from -1 - 1j to 1 + 1j, as a hash of the counter and the lane."""
    build = c.builder
    bits = build.add(build.mul(c.splat(c.number(0, types.int32)), _ints(LANES)), _INTS(list(range(LANES))))
    for factor in (0x2C1B3C6D, 0x297A2D39, 0x61C88647):
        bits = build.mul(build.xor(bits, build.lshr(bits, _ints(15))), _ints(factor))
    bits = build.xor(bits, build.lshr(bits, _ints(16)))
    halves = (bits, build.shl(bits, _ints(16)))
    return c.join([build.fmul(build.sitofp(half, _FLOATS), _floats(2.0**-31)) for half in halves])


@_function(1, types.float64)
def call_address(c: _Call) -> Any:
    """call_address(address): what the C function `double f(void)` at that address returns."""
    pointer = ir.FunctionType(ir.DoubleType(), []).as_pointer()
    return c.builder.call(c.builder.inttoptr(c.number(0, types.intp), pointer), [])
