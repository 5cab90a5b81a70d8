"""The small matrix product on which every history method rests.

It is written as explicit vector code, not a BLAS call: the matrices are tiny or Toeplitz, the result must not depend
on a thread count, and it must be safe in any thread and after a fork.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from .._support.jit import kernel
from .._support.native import data_address, smaller

LANES = 4
TILE_ROWS = 4
OVERWRITE, ACCUMULATE = 0, 1
_TILE_VECTORS = 3  # 4 x 3 sums, 3 operands and a broadcast fill the 16 registers of AVX2
_ROW_VECTORS = 12
_FLUSH_BELOW = 1e-290  # decaying states would otherwise end as subnormals, which are slow
_BOUNDS_CHECKED = bool(config.BOUNDSCHECK)

_INDEX, _DOUBLE = ir.IntType(64), ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)


class _TileWriter:
    """Emits out[i, j] (+)= sum_k x[k, i] y[k, j] for a tile whose sums all stay in registers."""

    def __init__(self, builder: Any, arguments: Any) -> None:
        self.builder = builder
        self.out, self.out_stride, self.x, self.x_step, self.y, self.y_stride, self.depth, self.mode = arguments

    def _pointer(self, address: Any, index: Any, kind: Any = _DOUBLE) -> Any:
        builder = self.builder
        return builder.bitcast(builder.gep(builder.inttoptr(address, _DOUBLE.as_pointer()), [index]), kind.as_pointer())

    def _index(self, row: Any, stride: Any, column: int) -> Any:
        return self.builder.add(self.builder.mul(row, stride), _INDEX(column))

    def _broadcast(self, pointer: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(ir.Undefined), self.builder.load(pointer), _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))

    def _call(self, name: str, *operands: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        callee = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{LANES}f64")
        return self.builder.call(callee, operands)

    def write(self, rows: int, vectors: int) -> None:
        builder = self.builder
        places = [(i, j) for i in range(rows) for j in range(vectors)]
        sums = {place: cgutils.alloca_once(builder, _VECTOR) for place in places}
        for total in sums.values():
            builder.store(_VECTOR([0.0] * LANES), total)
        with cgutils.for_range(builder, self.depth) as loop:
            ys = [
                self._pointer(self.y, self._index(loop.index, self.y_stride, LANES * j), _VECTOR)
                for j in range(vectors)
            ]
            ys = [builder.load(pointer, align=8) for pointer in ys]
            for i in range(rows):
                x = self._broadcast(self._pointer(self.x, self._index(loop.index, self.x_step, i)))
                for j, y in enumerate(ys):
                    builder.store(self._call("fmuladd", x, y, builder.load(sums[i, j])), sums[i, j])
        targets = {
            (i, j): self._pointer(self.out, self._index(_INDEX(i), self.out_stride, LANES * j), _VECTOR)
            for i, j in places
        }
        with builder.if_then(builder.icmp_unsigned("!=", self.mode, _INDEX(OVERWRITE))):  # noqa: SIM117
            with builder.if_else(builder.icmp_unsigned("==", self.mode, _INDEX(ACCUMULATE))) as (accumulate, decay):
                with accumulate:
                    for place, total in sums.items():
                        builder.store(builder.fadd(builder.load(targets[place], align=8), builder.load(total)), total)
                with decay:
                    for place, total in sums.items():
                        builder.store(self._decayed(place, rows, targets[place], builder.load(total)), total)
        for place, total in sums.items():
            builder.store(builder.load(total), targets[place], align=8)

    def _decayed(self, place: tuple[int, int], rows: int, target: Any, total: Any) -> Any:
        builder = self.builder
        if rows == 1:
            change = builder.load(self._pointer(self.mode, _INDEX(LANES * place[1]), _VECTOR), align=8)
        else:
            change = self._broadcast(self._pointer(self.mode, _INDEX(place[0])))
        old = builder.load(target, align=8)
        new = builder.fadd(old, self._call("fmuladd", change, old, total))
        tiny = builder.fcmp_ordered("<", self._call("fabs", new), _VECTOR([_FLUSH_BELOW] * LANES))
        return builder.select(tiny, _VECTOR([0.0] * LANES), new)


def _tile(rows: int, most_vectors: int) -> Any:
    """An intrinsic for tiles of `rows` rows and 1 to `most_vectors` vectors."""

    def define(typing_context: Any, vectors: Any, operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            writer = _TileWriter(builder, cgutils.unpack_tuple(builder, arguments[1]))
            done = builder.append_basic_block()
            switch = builder.switch(arguments[0], done)
            for count in range(1, most_vectors + 1):
                case = builder.append_basic_block()
                switch.add_case(_INDEX(count), case)
                builder.position_at_end(case)
                writer.write(rows, count)
                builder.branch(done)
            builder.position_at_end(done)
            return context.get_dummy_value()

        return types.none(types.int64, types.UniTuple(types.int64, 8)), generate

    return intrinsic(define)


_block_tile, _row_tile = _tile(TILE_ROWS, _TILE_VECTORS), _tile(1, _ROW_VECTORS)


@kernel()
def product_at(
    out: int,
    out_stride: int,
    x: int,
    x_step: int,
    y: int,
    y_stride: int,
    rows: int,
    columns: int,
    depth: int,
    mode: int,
) -> None:
    """`product` on addresses, with a stride of its own for `out`."""
    per_row = 8 * (mode > ACCUMULATE)
    if out_stride == 1:  # one unknown: the vectors run along i
        for i in range(0, rows, LANES * _ROW_VECTORS):
            vectors = smaller(_ROW_VECTORS, (rows - i) // LANES)
            _row_tile(vectors, (out + 8 * i, 0, y, 1, x + 8 * i, x_step, depth, mode + per_row * i))
        return
    for j in range(0, columns, LANES * _TILE_VECTORS):
        vectors = smaller(_TILE_VECTORS, (columns - j + LANES - 1) // LANES)
        for i in range(0, rows, TILE_ROWS):
            target = out + 8 * (i * out_stride + j)
            _block_tile(
                vectors, (target, out_stride, x + 8 * i, x_step, y + 8 * j, y_stride, depth, mode + per_row * i)
            )


@kernel(inner=True)
def product(out: Any, x: Any, x_start: int, x_step: int, y: Any, stride: int, shape: Any, mode: Any) -> None:
    """out[i, j] = sum_k x[x_start + k x_step + i] y[k, j], where `shape` is (rows i, columns j, depth k).

    `out` and `y` are flat, with rows `stride` apart. Rows come in fours; so do columns, unless the stride is 1.
    A step of -1 makes x a Toeplitz matrix. `mode` is OVERWRITE, ACCUMULATE, or the address of a vector c, for
    out[i] += sum + c[i] out[i]. Rows are finished in order, four at a time, so y may overlap later rows of `out`.
    """
    rows, columns, depth = shape
    if _BOUNDS_CHECKED and rows and depth:
        x_last = x_start + (depth - 1) * x_step
        inside = min(x_start, x_last) >= 0 and max(x_start, x_last) + rows <= len(x)
        if not inside or (rows - 1) * stride + columns > len(out) or (depth - 1) * stride + columns > len(y):
            raise IndexError("a product reaches outside its arrays")
    x_at = data_address(x) + 8 * x_start
    product_at(data_address(out), stride, x_at, x_step, data_address(y), stride, rows, columns, depth, mode)
