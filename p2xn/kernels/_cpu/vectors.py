"""The processor's vector registers as a Numba type, so that a kernel says what runs side by side.

The compiler does not vectorise across small matrices by itself. A `Vector` has the arithmetic and
comparisons of a number, lane by lane, and mixes with numbers. A `Table` is an array of vectors.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
LANES = BYTES // 8  # of float64
ON_STACK = 28

intrinsic: Any = extending.intrinsic  # it drops the first argument, which mypy cannot follow
_INDEX = ir.IntType(32)


class Vector(types.Type):
    """`count` numbers of one `dtype`, or as many booleans."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


class Table(types.Type):
    """A dense array, `lanes`, with a last axis of `LANES`. Indexing the others gives vectors."""

    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(f"Table({array})")


@register_model(Table)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: Table) -> None:
        super().__init__(manager, kind, [("lanes", kind.array)])


make_attribute_wrapper(Table, "lanes", "lanes")
_DOUBLES = Vector(types.float64, LANES)


@intrinsic
def table_of(_: Any, array: Any) -> Any:
    """The `Table` of an array of float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, array, arguments[0])
        return cgutils.pack_struct(builder, arguments)

    return Table(array)(array), generate


@intrinsic
def stack_memory(_: Any) -> Any:
    """A pointer to `ON_STACK` vectors in the caller's frame, which may well become registers."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        memory = cgutils.alloca_once(builder, context.get_value_type(_DOUBLES), ON_STACK)
        return builder.bitcast(memory, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(), generate


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    return lambda table, index: _DOUBLES if isinstance(table, Table) else None


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    return lambda table, index, value: types.void if isinstance(table, Table) else None


@lower_builtin(operator.getitem, Table, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_entry(context, builder, signature, arguments), align=8)


@lower_builtin(operator.setitem, Table, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = _as(context, builder, arguments[2], signature.args[2], _DOUBLES)
    builder.store(vector, _entry(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args[0].array, arguments[1]
    array = context.make_array(kind)(context, builder, builder.extract_value(arguments[0], 0))
    first, *others = cgutils.unpack_tuple(builder, index) if kind.ndim > 2 else [index]
    for size, place in zip(cgutils.unpack_tuple(builder, array.shape)[1:], others, strict=False):
        first = builder.add(builder.mul(first, size), place)
    vectors = builder.bitcast(array.data, context.get_value_type(_DOUBLES).as_pointer())
    return builder.gep(vectors, [first])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """A register's worth from `index` on, along the dense last axis. Beyond its end are zeros."""
    return Vector(array.dtype, 8 * BYTES // array.dtype.bitwidth)(array, index), _load


@intrinsic
def load_doubles(_: Any, array: Any, index: Any) -> Any:
    """As `load`, but `LANES` values in float64, whatever the array holds."""
    return _DOUBLES(array, index), _load


@intrinsic
def load_singles(_: Any, array: Any, index: Any) -> Any:
    """As `load`, but in float32 from an array of bytes."""
    return Vector(types.float32, 2 * LANES)(array, index), _load


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """The reverse of `load`. Lanes beyond the end are dropped."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, is_whole, mask = _located(context, builder, signature, arguments, values.count)
        vector = _converted(builder, arguments[2], pointer.type.pointee)
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(vector, pointer, align=1)
            with part:
                name = f"masked.store.{_suffix(vector.type)}.p0"
                _call(builder, name, ir.VoidType(), vector, pointer, _INDEX(1), mask)

    return types.void(array, index, values), generate


@intrinsic
def fetch(_: Any, array: Any, index: Any) -> Any:
    """Have the cache line at `index` brought near. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, _, _ = _located(context, builder, signature, arguments, 1)
        pointer = builder.bitcast(pointer, cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), pointer, *map(_INDEX, (0, 3, 1)))

    return types.void(array, index), generate


@intrinsic
def spread(_: Any, array: Any, number: Any) -> Any:
    """`number` in every lane of a vector like those that `load` gives for `array`."""
    kind = Vector(array.dtype, 8 * BYTES // array.dtype.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as(context, builder, arguments[1], number, kind)

    return kind(array, number), generate


@intrinsic
def where(_: Any, mask: Any, one: Any, other: Any) -> Any:
    """`one` in the lanes of `mask`, and `other` in the rest. At least one of them is a vector."""
    kind = one if isinstance(one, Vector) else other

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], (one, other), strict=True)
        return builder.select(arguments[0], *(_as(context, builder, *p, kind) for p in pairs))

    return kind(mask, one, other), generate


@intrinsic
def some(_: Any, mask: Any) -> Any:
    """Whether any lane is true."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(mask.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while half := vector.type.count // 2:
            lanes = (ir.VectorType(_INDEX, half)([*range(at, at + half)]) for at in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, each) for each in lanes))
        return builder.extract_element(vector, _INDEX(0))

    return values.dtype(values), generate


@intrinsic
def sqrt(_: Any, values: Any) -> Any:
    """The square root of each lane."""
    return values(values), lambda context, builder, _, given: _unary(builder, "sqrt", given[0])


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    pointer, is_whole, mask = _located(context, builder, signature, arguments, kind.count)
    stored = pointer.type.pointee
    result = cgutils.alloca_once(builder, stored)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(pointer, align=1), result)
        with part:
            name = f"masked.load.{_suffix(stored)}.p0"
            some_lanes = _call(builder, name, stored, pointer, _INDEX(1), mask, stored(None))
            builder.store(some_lanes, result)
    return _converted(builder, builder.load(result), context.get_value_type(kind))


def _located(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    """A pointer to `count` values of an array, whether all lie inside it, and which do."""
    kind, places = signature.args[0], cgutils.unpack_tuple(builder, arguments[1])
    array = context.make_array(kind)(context, builder, arguments[0])
    pairs = zip(places, signature.args[1], strict=True)
    index = [context.cast(builder, *pair, types.intp) for pair in pairs]
    row = cgutils.get_item_pointer(context, builder, kind, array, [*index[:-1], index[-1].type(0)])
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    pointer = builder.bitcast(builder.gep(row, index[-1:]), vector.as_pointer())
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
    lanes = _as(context, builder, left, types.intp, Vector(types.int32, count))
    mask = builder.icmp_signed("<", lanes.type([*range(count)]), lanes)
    return pointer, builder.icmp_signed(">=", left, left.type(count)), mask


def _as(context: Any, builder: Any, value: Any, given: Any, kind: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    number = context.cast(builder, value, given, kind.dtype)
    one = builder.insert_element(ir.VectorType(number.type, kind.count)(None), number, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, kind.count)(None))


def _converted(builder: Any, vector: Any, wanted: Any) -> Any:
    if vector.type == wanted:
        return vector
    if isinstance(vector.type.element, ir.IntType):
        return builder.uitofp(vector, wanted)
    return (builder.fpext if wanted.element == ir.DoubleType() else builder.fptrunc)(vector, wanted)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _unary(builder: Any, name: str, vector: Any) -> Any:
    return _call(builder, f"{name}.{_suffix(vector.type)}", vector.type, vector)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments
    )


def _define(function: Any, generate: Callable[..., Any], compares: bool = False) -> None:
    """Teach Numba a `function` of two vectors, or of a vector and a number."""

    def result(one: Any, other: Any) -> Vector | None:
        kinds = {each for each in (one, other) if isinstance(each, Vector)}
        if len(kinds) != 1:
            return None
        return Vector(types.boolean, kinds.pop().count) if compares else kinds.pop()

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = next(each for each in signature.args if isinstance(each, Vector))
        pairs = zip(arguments, signature.args, strict=True)
        return generate(builder, *(_as(context, builder, *pair, kind) for pair in pairs))

    type_callable(function)(lambda _: result)
    for pair in ((Vector, Vector), (Vector, types.Any), (types.Any, Vector)):
        lower_builtin(function, *pair)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, one, other: getattr(builder, name)(one, other, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, one, other: builder.fcmp_ordered(sign, one, other)


def _extreme(sign: str) -> Callable[..., Any]:
    """As in Python, the first value stays unless the second beats it. So a NaN never enters."""
    return lambda builder, one, other: builder.select(
        builder.fcmp_ordered(sign, other, one), other, one
    )


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_code))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_code), compares=True)
_define(operator.and_, lambda builder, one, other: builder.and_(one, other))
_define(operator.or_, lambda builder, one, other: builder.or_(one, other))


def larger(one: Any, other: Any) -> Any:
    """The larger in each lane. It exists only in compiled code."""


def smaller(one: Any, other: Any) -> Any:
    """The smaller in each lane. It exists only in compiled code."""


_define(larger, _extreme(">"))
_define(smaller, _extreme("<"))
for _function in (abs, operator.neg):
    type_callable(_function)(lambda _: lambda given: given if isinstance(given, Vector) else None)
lower_builtin(operator.neg, Vector)(lambda context, builder, _, given: builder.fneg(given[0]))
lower_builtin(abs, Vector)(lambda context, builder, _, given: _unary(builder, "fabs", given[0]))
