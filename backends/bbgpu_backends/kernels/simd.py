"""SIMD arithmetic for the kernels, written as LLVM vector instructions.

A pack is one number of a 1-D array, or a row of a 2-D array that fills a vector: one number for
each of several samples. Real and complex arrays both work, so one kernel serves four cases. Its
loops along a column run by vectors in each: over the samples of a pack, or over several packs.
"""

import sys
from collections.abc import Callable
from inspect import signature

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import TILE, WIDTH

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
SHORT = ir.IntType(32)
FUSED = ["contract"]


class SimdArray:
    """An array of packs as the code generator sees it: it emits loads and stores."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, kind: types.Array) -> None:
        self.builder = builder
        self.data = builder.bitcast(data, DOUBLE.as_pointer())
        self.is_complex = isinstance(kind.dtype, types.Complex)
        self.is_wide = kind.ndim == 2
        self.doubles = WIDTH if self.is_wide else 1 + self.is_complex

    def pointer(self, index: ir.Value, doubles: int) -> ir.Value:
        first = self.builder.gep(self.data, [self.builder.mul(index, INTEGER(self.doubles))])
        return self.builder.bitcast(first, ir.VectorType(DOUBLE, doubles).as_pointer())

    def load(self, index: ir.Value, doubles: int | None = None) -> ir.Value:
        """Load one pack, repeated to fill so many doubles."""
        value = self.builder.load(self.pointer(index, self.doubles), align=8)
        return shuffled(
            self.builder, value, [i % self.doubles for i in range(doubles or self.doubles)]
        )

    def store(self, index: ir.Value, value: ir.Value, mask: ir.Value | None = None) -> None:
        pointer = self.pointer(index, value.type.count)
        if mask is None:
            self.builder.store(value, pointer, align=8)
        else:
            self._masked("store", ir.VoidType(), [value, pointer, SHORT(8), mask])

    def load_vector(self, index: ir.Value, mask: ir.Value | None = None) -> ir.Value:
        """The vector of packs that starts at an index."""
        pointer = self.pointer(index, WIDTH)
        if mask is None:
            return self.builder.load(pointer, align=8)
        return self._masked("load", _zeros(WIDTH).type, [pointer, SHORT(8), mask, _zeros(WIDTH)])

    def mask(self, packs: ir.Value) -> ir.Value:
        """The mask of the first so many packs of a vector."""
        builder = self.builder
        kind = ir.VectorType(SHORT, WIDTH)
        count = builder.insert_element(
            ir.Constant(kind, None), builder.trunc(packs, SHORT), SHORT(0)
        )
        places = ir.Constant(kind, [i // self.doubles for i in range(WIDTH)])
        return builder.icmp_signed("<", places, shuffled(builder, count, [0] * WIDTH))

    def _masked(self, action: str, result: ir.Type, arguments: list[ir.Value]) -> ir.Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        name = f"llvm.masked.{action}.v{WIDTH}f64.p0"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), arguments
        )


def _zeros(doubles: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(DOUBLE, doubles), None)


def shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(SHORT, len(order)), order)
    )


def _swapped(builder: ir.IRBuilder, z: ir.Value) -> ir.Value:
    return shuffled(builder, z, [i ^ 1 for i in range(z.type.count)])


def _conjugate(builder: ir.IRBuilder, z: ir.Value) -> ir.Value:
    return builder.fmul(z, ir.Constant(z.type, [1.0, -1.0] * (z.type.count // 2)))


def _apply(builder: ir.IRBuilder, name: str, x: ir.Value) -> ir.Value:
    kind = ir.FunctionType(x.type, [x.type])
    name = f"llvm.{name}.v{x.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


def modulus(builder: ir.IRBuilder, z: ir.Value, is_complex: bool) -> ir.Value:
    """|z| in both lanes of each complex number, without squares that could underflow."""
    sizes = _apply(builder, "fabs", z)
    if not is_complex:
        return sizes
    total = builder.fadd(sizes, _swapped(builder, sizes))
    tiny = ir.Constant(z.type, [sys.float_info.min] * z.type.count)
    shares = builder.fdiv(sizes, builder.fadd(total, tiny))
    squares = builder.fmul(shares, shares)
    return builder.fmul(
        total, _apply(builder, "sqrt", builder.fadd(squares, _swapped(builder, squares)))
    )


def _minus_product(
    builder: ir.IRBuilder, total: ir.Value, a: ir.Value, b: ir.Value, is_complex: bool
) -> ir.Value:
    """total - a b. In a complex product, a's real and imaginary parts each fill a vector."""
    pairs = [(a, b)]
    if is_complex:
        real, imaginary = (
            shuffled(builder, a, [i & ~1 | part for i in range(a.type.count)]) for part in (0, 1)
        )
        pairs = [(real, b), (imaginary, _swapped(builder, _conjugate(builder, b)))]
    for left, right in pairs:
        total = builder.fsub(total, builder.fmul(left, right, flags=FUSED), flags=FUSED)
    return total


def instruction(write: Callable[..., ir.Value | None]) -> Callable:
    """Make write(builder, ...) callable from kernels. It gets arrays as `SimdArray`."""

    def generate(context, builder, called, arguments):  # type: ignore[no-untyped-def]
        values = [
            SimdArray(builder, context.make_array(kind)(context, builder, value).data, kind)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(called.args, arguments, strict=True)
        ]
        write(builder, *values)
        return context.get_dummy_value()

    def typed(_, *kinds):  # type: ignore[no-untyped-def]
        return types.void(
            *(x if isinstance(x, types.Array) else types.int64 for x in kinds)
        ), generate

    typed.__name__ = write.__name__
    typed.__signature__ = signature(write)  # type: ignore[attr-defined]
    return intrinsic(typed)


@instruction
def clear(builder: ir.IRBuilder, a: SimdArray, start: ir.Value, count: ir.Value) -> None:
    size = builder.mul(count, INTEGER(8 * a.doubles))
    cgutils.memset(builder, a.pointer(start, 1), size, 0)


def _start_loading(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, SHORT, SHORT, SHORT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    builder.call(function, [address, SHORT(0), SHORT(3), SHORT(1)])


@intrinsic
def prefetch(_, array, index):  # type: ignore[no-untyped-def]
    """Start to load an entry, by its flat index. It need not exist."""

    def generate(context, builder, called, arguments):  # type: ignore[no-untyped-def]
        data = context.make_array(called.args[0])(context, builder, arguments[0]).data
        _start_loading(builder, builder.gep(data, [arguments[1]]))
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@instruction
def prefetch_packs(builder: ir.IRBuilder, a: SimdArray, start: ir.Value, count: ir.Value) -> None:
    """Start to load so many packs. They need not exist."""
    per_line = INTEGER(max(1, 8 // a.doubles))
    with cgutils.for_range_slice(builder, start, builder.add(start, count), per_line) as (i, _):
        _start_loading(builder, a.pointer(i, 1))


@instruction
def copy_modulus(
    builder: ir.IRBuilder, to: SimdArray, i: ir.Value, a: SimdArray, j: ir.Value
) -> None:
    """to[i] = |a[j]|."""
    sizes = modulus(builder, a.load(j), a.is_complex)
    if a.is_complex:
        sizes = builder.fmul(sizes, ir.Constant(sizes.type, [1.0, 0.0] * (a.doubles // 2)))
    to.store(i, sizes)


@instruction
def copy(builder: ir.IRBuilder, to: SimdArray, i: ir.Value, a: SimdArray, j: ir.Value) -> None:
    to.store(i, a.load(j))


@instruction
def add(builder: ir.IRBuilder, to: SimdArray, i: ir.Value, a: SimdArray, j: ir.Value) -> None:
    to.store(i, builder.fadd(to.load(i), a.load(j)))


@instruction
def conjugate(builder: ir.IRBuilder, a: SimdArray, i: ir.Value) -> None:
    if a.is_complex:
        a.store(i, _conjugate(builder, a.load(i)))


@instruction
def invert(builder: ir.IRBuilder, a: SimdArray, i: ir.Value) -> None:
    z = a.load(i)
    if a.is_complex:
        squares = builder.fmul(z, z)
        a.store(
            i,
            builder.fdiv(_conjugate(builder, z), builder.fadd(squares, _swapped(builder, squares))),
        )
    else:
        a.store(i, builder.fdiv(ir.Constant(z.type, [1.0] * a.doubles), z))


@instruction
def multiply(
    builder: ir.IRBuilder,
    to: SimdArray,
    i: ir.Value,
    a: SimdArray,
    j: ir.Value,
    b: SimdArray,
    k: ir.Value,
) -> None:
    """to[i] = a[j] b[k]."""
    left = a.load(j, to.doubles)
    right = b.load(k, to.doubles)
    if a.is_complex:
        to.store(i, _minus_product(builder, _zeros(to.doubles), left, builder.fneg(right), True))
    else:
        to.store(i, builder.fmul(left, right))


@instruction
def subtract(
    builder: ir.IRBuilder, x: SimdArray, i: ir.Value, a: SimdArray, j: ir.Value, k: ir.Value
) -> None:
    """x[i] -= a[j] x[k]."""
    x.store(i, _minus_product(builder, x.load(i), a.load(j, x.doubles), x.load(k), a.is_complex))


@instruction
def subtract_dot(
    builder: ir.IRBuilder,
    x: SimdArray,
    i: ir.Value,
    a: SimdArray,
    j: ir.Value,
    k: ir.Value,
    count: ir.Value,
) -> None:
    """x[i] -= Σ_r a[j + r] x[k + r]."""
    per = WIDTH // x.doubles
    n_sums = 2
    sums = [cgutils.alloca_once_value(builder, _zeros(WIDTH)) for _ in range(n_sums)]

    def step(total: ir.Value, r: ir.Value, mask: ir.Value | None) -> None:
        place = builder.add(j, r)
        left = a.load_vector(place, mask) if a.is_wide == x.is_wide else a.load(place, WIDTH)
        right = x.load_vector(builder.add(k, r), mask)
        builder.store(
            _minus_product(builder, builder.load(total), left, right, a.is_complex), total
        )

    whole = builder.and_(count, INTEGER(-n_sums * per))
    with cgutils.for_range_slice(builder, INTEGER(0), whole, INTEGER(n_sums * per)) as (r, _):
        for s, total in enumerate(sums):
            step(total, builder.add(r, INTEGER(s * per)), None)
    with cgutils.for_range_slice(builder, whole, count, INTEGER(per)) as (r, _):
        step(sums[0], r, None if x.is_wide else x.mask(builder.sub(count, r)))
    total = builder.fadd(*map(builder.load, sums))
    while total.type.count > x.doubles:
        n = total.type.count
        halves = (shuffled(builder, total, list(range(s, s + n // 2))) for s in (0, n // 2))
        total = builder.fadd(*halves)
    x.store(i, builder.fadd(x.load(i), total))


@instruction
def sparse_dot(
    builder: ir.IRBuilder,
    to: SimdArray,
    i: ir.Value,
    a: SimdArray,
    indices: SimdArray,
    start: ir.Value,
    stop: ir.Value,
    x: SimdArray,
    step: ir.Value,
    offset: ir.Value,
) -> None:
    """to[i] = Σ a[p] x[indices[p] step + offset], for p from start to stop."""
    total = cgutils.alloca_once_value(builder, _zeros(to.doubles))
    numbers = builder.bitcast(indices.data, SHORT.as_pointer())
    with cgutils.for_range_slice(builder, start, stop, INTEGER(1)) as (p, _):
        index = builder.sext(builder.load(builder.gep(numbers, [p])), INTEGER)
        right = x.load(builder.add(builder.mul(index, step), offset))
        left = a.load(p, to.doubles)
        builder.store(
            _minus_product(builder, builder.load(total), left, right, a.is_complex), total
        )
    to.store(i, builder.fneg(builder.load(total)))


def _product(columns: int) -> Callable:
    """Make the register-tiled matrix product for a block of so many columns."""

    def subtract_product(
        builder: ir.IRBuilder,
        to: SimdArray,
        to_start: ir.Value,
        to_step: ir.Value,
        a: SimdArray,
        a_start: ir.Value,
        a_step: ir.Value,
        b: SimdArray,
        b_start: ir.Value,
        b_step: ir.Value,
        rows: ir.Value,
        depth: ir.Value,
        keep: ir.Value,
    ) -> None:
        """to[r, c] -= Σ_j a[r, j] b[j, c]; or without `keep`, starting from zero.

        The steps lead from column to column of `to` and `a`, and from row to row of `b`.
        """
        per = WIDTH // to.doubles
        plus = builder.add
        times = builder.mul

        def tile(row: ir.Value, height: int, ragged: bool) -> None:
            """Emit the product for `height` vectors of rows. If `ragged`, the last is masked."""
            starts = [plus(row, INTEGER(v * per)) for v in range(height)]
            masks = [None] * height
            if ragged and not to.is_wide:
                masks[-1] = to.mask(builder.sub(rows, starts[-1]))
            places = {
                (v, c): plus(plus(to_start, times(to_step, INTEGER(c))), starts[v])
                for c in range(columns)
                for v in range(height)
            }
            sums = {key: cgutils.alloca_once_value(builder, _zeros(WIDTH)) for key in places}
            with builder.if_then(builder.icmp_signed("!=", keep, INTEGER(0))):
                for (v, c), place in places.items():
                    builder.store(to.load_vector(place, masks[v]), sums[v, c])
            with cgutils.for_range(builder, depth) as loop:
                column, line = (
                    plus(s, times(d, loop.index)) for s, d in ((a_start, a_step), (b_start, b_step))
                )
                same = a.is_wide == to.is_wide
                lefts = [
                    a.load_vector(plus(column, start), mask)
                    if same
                    else a.load(plus(column, start), WIDTH)
                    for start, mask in zip(starts, masks, strict=True)
                ]
                for c in range(columns):
                    right = b.load(plus(line, INTEGER(c)), WIDTH)
                    for v, left in enumerate(lefts):
                        pair = (right, left) if same else (left, right)
                        total = _minus_product(
                            builder, builder.load(sums[v, c]), *pair, a.is_complex
                        )
                        builder.store(total, sums[v, c])
            for (v, c), place in places.items():
                to.store(place, builder.load(sums[v, c]), masks[v])

        # One column needs taller tiles to keep as many sums under way.
        whole = INTEGER(0)
        for height in [8, 4, 2][: 3 - (TILE == 4)] if columns == 1 else [TILE]:
            first = whole
            whole = builder.and_(rows, INTEGER(-height * per))
            with cgutils.for_range_slice(builder, first, whole, INTEGER(height * per)) as (row, _):
                tile(row, height, False)
        left_over = builder.udiv(plus(builder.sub(rows, whole), INTEGER(per - 1)), INTEGER(per))
        for height in range(1, TILE + (not to.is_wide)):
            with builder.if_then(builder.icmp_signed("==", left_over, INTEGER(height))):
                tile(whole, height, True)

    return instruction(subtract_product)


BLOCK = 4
subtract_column = _product(1)
subtract_block = _product(BLOCK)


@intrinsic
def entry(_, array, index):  # type: ignore[no-untyped-def]
    """An integer of a contiguous array, by its flat index and without Python's negative ones."""

    def generate(context, builder, called, arguments):  # type: ignore[no-untyped-def]
        data = context.make_array(called.args[0])(context, builder, arguments[0]).data
        value = builder.load(builder.gep(data, [arguments[1]]))
        return context.cast(builder, value, called.args[0].dtype, types.int64)

    return types.int64(array, types.int64), generate
