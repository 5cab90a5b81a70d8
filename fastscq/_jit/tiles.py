"""Vector code for one tile of a matrix product."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import emit_broadcast, emit_flush, emit_function

OVERWRITE, ACCUMULATE = 0, 1

_INDEX, _DOUBLE = ir.IntType(64), ir.DoubleType()


class _TileWriter:
    """Emits out[i, j] (+)= sum_k x[k, i] y[k, j] for a tile whose sums all stay in registers."""

    def __init__(self, builder: Any, lanes: int, operands: Any) -> None:
        self.builder, self.lanes, self.vector = builder, lanes, ir.VectorType(_DOUBLE, lanes)
        self.out, self.out_stride, self.x, self.x_step, self.y, self.y_stride, self.depth, self.mode = operands[:8]
        self.x_stride = operands[8] if operands[8:] else _INDEX(1)

    def _pointer(self, address: Any, index: Any, kind: Any = _DOUBLE) -> Any:
        builder = self.builder
        return builder.bitcast(builder.gep(builder.inttoptr(address, _DOUBLE.as_pointer()), [index]), kind.as_pointer())

    def _index(self, row: Any, stride: Any, column: int) -> Any:
        return self.builder.add(self.builder.mul(row, stride), _INDEX(column))

    def _broadcast(self, pointer: Any) -> Any:
        return emit_broadcast(self.builder, self.builder.load(pointer), self.vector)

    def write(self, rows: int, vectors: int) -> None:
        builder = self.builder
        places = [(i, j) for i in range(rows) for j in range(vectors)]
        sums = {place: cgutils.alloca_once(builder, self.vector) for place in places}
        for total in sums.values():
            builder.store(self.vector([0.0] * self.lanes), total)
        with cgutils.for_range(builder, self.depth) as loop:
            ys = [
                self._pointer(self.y, self._index(loop.index, self.y_stride, self.lanes * j), self.vector)
                for j in range(vectors)
            ]
            ys = [builder.load(pointer, align=8) for pointer in ys]
            for i in range(rows):
                row = builder.mul(self.x_stride, _INDEX(i))
                x = self._broadcast(self._pointer(self.x, builder.add(builder.mul(loop.index, self.x_step), row)))
                for j, y in enumerate(ys):
                    builder.store(emit_function(builder, "fmuladd", x, y, builder.load(sums[i, j])), sums[i, j])
        targets = {
            (i, j): self._pointer(self.out, self._index(_INDEX(i), self.out_stride, self.lanes * j), self.vector)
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
            change = builder.load(self._pointer(self.mode, _INDEX(self.lanes * place[1]), self.vector), align=8)
        else:
            change = self._broadcast(self._pointer(self.mode, _INDEX(place[0])))
        old = builder.load(target, align=8)
        return emit_flush(builder, builder.fadd(old, emit_function(builder, "fmuladd", change, old, total)))


def tile(rows: int, most_vectors: int, lanes: int) -> Any:
    """An intrinsic (vectors, operands) for tiles of `rows` rows and 1 to `most_vectors` vectors.

    The operands are out, its stride, x, its step in k, y, its stride, the depth, the mode, and if it is not 1, the step
    of x in i.
    """

    def define(typing_context: Any, vectors: Any, operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            writer = _TileWriter(builder, lanes, cgutils.unpack_tuple(builder, arguments[1]))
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

        return types.none(types.int64, types.UniTuple(types.int64, len(operands))), generate

    return intrinsic(define)
