"""What Numba lacks: eight-lane vectors with gathers, raw pointers and atomic operations.

LLVM lowers the vectors to whatever the processor has, down to scalar code. Like Numba, this takes
the processor to be little-endian.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from kryduce.backends.cpu.long_rows import LANES

_I32 = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(_I32, LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="kryduce_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_lanes = _LanesType()
_doubles = types.CPointer(types.float64)
_words = types.CPointer(types.int64)


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make ``emit(builder, *values)`` callable from compiled code, with a fixed signature."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            result = emit(builder, *values)
            return context.get_dummy_value() if signature.return_type == types.void else result

        # Numba matches a call against the parameters of the typing function.
        typers = [
            lambda context: (signature, generate),
            lambda context, a: (signature, generate),
            lambda context, a, b: (signature, generate),
            lambda context, a, b, c: (signature, generate),
            lambda context, a, b, c, d: (signature, generate),
        ]
        return intrinsic(typers[len(signature.args)])

    return decorate


def _pointer_cast(element: Any, llvm_element: Any) -> Any:
    signature = types.CPointer(element)(types.int64)
    return _instruction(signature)(
        lambda b, address: b.inttoptr(address, llvm_element.as_pointer())
    )


doubles_at = _pointer_cast(types.float64, ir.DoubleType())
words_at = _pointer_cast(types.int64, ir.IntType(64))
indices_at = _pointer_cast(types.int32, _I32)
bytes_at = _pointer_cast(types.uint8, ir.IntType(8))


def _type_pointer(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


pointer: Any = intrinsic(_type_pointer)
"""Points at an argument's entries. Indexing then skips the test for a negative index."""


def _vector_pointer(builder: Any, base: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())


def _vector_function(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values)


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INDICES, None))


splat = _instruction(_lanes(types.float64))(_broadcast)


@_instruction(_lanes(_doubles, types.int64))
def load(builder: Any, base: Any, offset: Any) -> Any:
    """Read ``base[offset : offset + LANES]``."""
    return builder.load(_vector_pointer(builder, base, offset, _DOUBLES), align=8)


@_instruction(types.void(_doubles, types.int64, _lanes))
def store(builder: Any, base: Any, offset: Any, value: Any) -> None:
    """Write ``base[offset : offset + LANES]``."""
    builder.store(value, _vector_pointer(builder, base, offset, _DOUBLES), align=8)


@_instruction(_lanes(_doubles, types.CPointer(types.int32), types.int64))
def gather(builder: Any, base: Any, indices: Any, offset: Any) -> Any:
    """Read ``base[indices[offset : offset + LANES]]``.

    Plain loads do it: the gather instruction is several times slower on processors with the
    microcode fix for gather data sampling. Indices are read in pairs, to spare the load ports.
    """
    word = ir.IntType(64)
    lanes = ir.Constant(_DOUBLES, ir.Undefined)
    pairs = builder.bitcast(builder.gep(indices, [offset]), word.as_pointer())
    for pair in range(LANES // 2):
        both = builder.load(builder.gep(pairs, [word(pair)]), align=4)
        halves = [builder.and_(both, word(2**32 - 1)), builder.lshr(both, word(32))]
        for half, index in enumerate(halves):
            value = builder.load(builder.gep(base, [index]))
            lanes = builder.insert_element(lanes, value, _I32(2 * pair + half))
    return lanes


@_instruction(types.int64(types.int64))
def first_byte(builder: Any, word: Any) -> Any:
    """Return the place of the first byte that is not zero, in a word that has one."""
    return builder.lshr(builder.cttz(word, ir.IntType(1)(1)), word.type(3))


@_instruction(_lanes(_lanes, _lanes))
def flush(builder: Any, value: Any, floor: Any) -> Any:
    """Zero the lanes whose magnitude is below `floor`."""
    small = builder.fcmp_ordered("<", _vector_function(builder, "fabs", value), floor)
    return builder.select(small, ir.Constant(_DOUBLES, None), value)


@_instruction(_lanes(_lanes, _lanes, _lanes))
def add_flushed(builder: Any, total: Any, value: Any, floor: Any) -> Any:
    """Add to `total` the magnitudes that `flush` takes from `value`."""
    sizes = _vector_function(builder, "fabs", value)
    return builder.select(
        builder.fcmp_ordered("<", sizes, floor), builder.fadd(total, sizes), total
    )


@_instruction(_lanes(_lanes))
def magnitude(builder: Any, value: Any) -> Any:
    """Return the absolute values."""
    return _vector_function(builder, "fabs", value)


@_instruction(_lanes(_lanes, _lanes, _lanes))
def multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``, in one instruction where there is one."""
    return _vector_function(builder, "fmuladd", left, right, addend)


@_instruction(types.boolean(_lanes))
def any_lane(builder: Any, value: Any) -> Any:
    """Whether any lane is other than zero."""
    nonzero = builder.fcmp_unordered("!=", value, ir.Constant(_DOUBLES, None))
    mask = builder.bitcast(nonzero, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


@_instruction(types.float64(_lanes))
def add_lanes(builder: Any, value: Any) -> Any:
    """Add the lanes pairwise."""
    terms = [builder.extract_element(value, _I32(lane)) for lane in range(LANES)]
    while len(terms) > 1:
        half = len(terms) // 2
        terms = [builder.fadd(a, b) for a, b in zip(terms[:half], terms[half:], strict=True)]
    return terms[0]


def _define_arithmetic(symbol: Any, name: str) -> None:
    apply = _instruction(_lanes(_lanes, _lanes))(lambda b, x, y: getattr(b, name)(x, y))
    overload(symbol)(lambda x, y: (lambda x, y: apply(x, y)) if x == y == _lanes else None)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")


@_instruction(types.int64(_words, types.int64))
def read_flag(builder: Any, words: Any, offset: Any) -> Any:
    """Read a word, and see all that its writer did before."""
    return builder.load_atomic(builder.gep(words, [offset]), "acquire", 8)


@_instruction(types.void(_words, types.int64, types.int64))
def write_flag(builder: Any, words: Any, offset: Any, value: Any) -> None:
    """Write a word, after all earlier writes."""
    builder.atomic_rmw("xchg", builder.gep(words, [offset]), value, "release")


@_instruction(types.void(_words, types.int64, types.int64))
def add_to_flag(builder: Any, words: Any, offset: Any, amount: Any) -> None:
    """Add to a word, after all earlier writes."""
    builder.atomic_rmw("add", builder.gep(words, [offset]), amount, "acq_rel")


@_instruction(types.boolean(_words, types.int64, types.int64, types.int64))
def swap_flag(builder: Any, words: Any, offset: Any, expected: Any, value: Any) -> Any:
    """Replace a word if it is still as `expected`, and say whether it was."""
    outcome = builder.cmpxchg(builder.gep(words, [offset]), expected, value, "acq_rel", "acquire")
    return builder.extract_value(outcome, 1)


@_instruction(types.void())
def yield_core(builder: Any) -> None:
    """Let another thread have this core, if one is waiting for it."""
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(_I32, []), name), []
    )
