"""Eight float32 lanes as one Numba value, with + - * / between lanes and scalars.

A row of a brain is about 100 voxels. On loops that short, LLVM's own vectoriser spends much of
its time on overlap checks and remainders, so the stencils say what they mean. LLVM maps the lanes
to whatever the processor has. `load` and `store` take a flat index and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    vector = builder.insert_element(_VECTOR(None), scalar, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * WIDTH)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    @lower_builtin(operation, _LanesType, _LanesType)
    @lower_builtin(operation, _LanesType, types.Number)
    @lower_builtin(operation, types.Number, _LanesType)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        operands = [_as_lanes(context, builder, value, kind) for value, kind in pairs]
        return getattr(builder, instruction)(*operands, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _is_flat_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_VECTOR)

    return (_lanes(array, types.intp), emit) if _is_flat_float32(array) else None


@intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as_lanes(context, builder, args[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, value), emit) if _is_flat_float32(array) else None


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_lanes(context, builder, args[0], signature.args[0])

    return _lanes(value), emit


@intrinsic
def _where(typing: Any, gate: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = _VECTOR(None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[1], zero)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def _total(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.DoubleType()(0)
        for lane in range(WIDTH):
            element = builder.extract_element(args[0], _INDEX(lane))
            result = builder.fadd(result, builder.fpext(element, ir.DoubleType()))
        return result

    return types.float64(_lanes), emit


def shuffler(order: list[int]) -> Any:
    """A function of two values that picks lanes from them; those of the second count from 8."""

    @intrinsic
    def pick(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _shuffle(builder, args[0], args[1], order)

        return _lanes(_lanes, _lanes), emit

    return pick


# An intrinsic is called without its first argument, which a type checker cannot see.
load: Any = _load  # (array, index): the eight values from there
store: Any = _store  # (array, index, lanes or scalar)
splat: Any = _splat  # (scalar): the same value in every lane
where: Any = _where  # (gate, lanes): the lanes whose gate is positive, and 0 elsewhere
total: Any = _total  # (lanes): their sum, in float64
