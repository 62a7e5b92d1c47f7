"""The resampling schemes as routines.

Weights become integer masses that sum to about N << 32, so their running sum is exact and a
particle of weight zero has no offspring. Each scheme then says where every particle's run of
offspring ends, and a running maximum turns those ends into ancestors without a branch.
"""

from collections.abc import Callable

from torchsmc.engines.fused.codegen import maths, processor, random
from torchsmc.engines.fused.codegen.ir import POINTER, Array, Code, Value, Variable
from torchsmc.engines.fused.codegen.weights import BLOCK, SCALE, STATISTICS
from torchsmc.engines.fused.graph import F32, F64, I32, I64

SCRATCH_BYTES = 8 + 8 + 4 + 4 + 4
"""For each particle, with room to spare for one `random.BATCH` more."""
_WIDTH = 16
_ONE = 2**32
_MOST_RANKED = 1024
_GAPS = (1, 4, 10, 23, 57, 132, 301, 701)  # Ciura (2001); longer gaps grow by 2.25


def resample(scheme: str, kind: str, sort_kind: str | None) -> Code:
    """The routine `(weights, statistics, count, capacity, key, scratch, ancestors, sort_keys)`.

    The blocks' SCALE must make the weights sum to one. `capacity` is the length of the padded arrays.
    """
    code = Code(POINTER, POINTER, I64, I64, I64, POINTER, POINTER, POINTER)
    weights, statistics, count, capacity, key, scratch, ancestors, sort_keys = code.arguments
    work = _Work(code, count, capacity, key, scratch)
    with code.range(0, count, _WIDTH) as i:
        scale = Array(statistics, F64)[i // BLOCK * STATISTICS + SCALE] * (count * _ONE).to(F64)
        work.mass[i] = _rounded_down(Array(weights, kind).load(i, _WIDTH).to(F64) * scale + 0.5)
    if sort_kind is not None:
        with code.when(count <= _MOST_RANKED):
            work.rank(Array(sort_keys, sort_kind))
        with code.when(count > _MOST_RANKED):
            work.sort(Array(sort_keys, sort_kind))
    last = Variable(count - 1)
    with code.loop(lambda: (last.get() > 0) & work.mass[last.get()].eq(0)):
        last.set(last.get() - 1)
    if scheme in ("systematic", "stratified"):
        work.strata(scheme == "stratified")
    else:
        work.independent(scheme)
    work.ancestors(Array(ancestors, I32), last.get(), sort_kind is not None)
    return code


def _rounded_down(x: Value) -> Value:
    """Non-negative float64 lanes as int64. AVX2 has no such conversion, so there the halves are read off two sums."""
    if processor.has_avx512() or not processor.has("avx2"):
        return x.to(I64)
    high_unit = x.code.constant(2.0**84, F64)  # adding it leaves the multiples of 2**32 in the lowest bits
    low_unit = x.code.constant(1.5 * 2.0**52, F64)
    whole = x.intrinsic("floor")
    high = whole + high_unit
    low = whole - (high - high_unit) + low_unit
    return (high.bits() << 32) + (low.bits() - low_unit.bits())


def _scan(values: Value, combine: Callable[[Value, Value], Value], carry: Variable) -> Value:
    """The running combination of non-negative lanes, continued from and into `carry`."""
    zeros = values.code.constant(0, values.kind, _WIDTH)
    shift = 1
    while shift < _WIDTH:
        values = combine(values, zeros.shuffle(values, range(_WIDTH - shift, 2 * _WIDTH - shift)))
        shift *= 2
    before = carry.get()
    carry.set(combine(before, values.shuffle(values, [_WIDTH - 1] * _WIDTH)))
    return combine(values, before)


class _Work:
    def __init__(self, code: Code, count: Value, capacity: Value, key: Value, scratch: Value) -> None:
        self.code = code
        self.count = count
        self.key = key
        self.mass = Array(scratch, I64)
        self.numbers = Array((self.mass + capacity).pointer, F64)
        self.ends = Array((self.numbers + capacity).pointer, I32)
        self.marks = self.ends + capacity
        self.order = self.ends + capacity * 2
        self.slot = code.constant(random.RESAMPLING_SLOT, I32)

    def _fill_uniform(self, count: Value) -> None:
        zero = self.code.constant(0, I64)
        self.code.call_routine(random.fill, ("uniform", F64), self.numbers, self.key, self.slot, zero, count)

    def strata(self, separate: bool) -> None:
        """One point in each unit of mass, at its own offset or at a shared one."""
        code = self.code
        if separate:
            self._fill_uniform(self.count)
            carry = code.variable(0, I64, _WIDTH)
        else:
            offset = random.threefry(self.key, code.constant(0, I32), self.slot)[0]
            carry = Variable(offset.to(I64, unsigned=True).splat(_WIDTH))
        with code.range(0, self.count, _WIDTH) as i:
            running = _scan(self.mass.load(i, _WIDTH), Value.__add__, carry)
            ends = (running >> 32).to(I32)
            if separate:
                point = self.numbers[ends.at_most((self.count - 1).to(I32))]
                ends = ends + (point * _ONE < (running & (_ONE - 1)).to(F64)).to(I32)
            self.ends[i] = ends.at_most(self.count.to(I32))

    def independent(self, scheme: str) -> None:
        """Some certain copies, then sorted uniform points (from exponential spacings) over the remaining mass."""
        code = self.code
        count = self.count
        certain = code.variable(int(scheme == "conditional"), I64)
        total = code.variable(0, I64)
        with code.range(0, count) as i:
            mass = self.mass[i]
            if scheme == "residual":
                copies = (mass + 4) >> 32
                certain.set(certain.get() + copies)
                mass = (mass - (copies << 32)).at_least(0)
            total.set(total.get() + mass)
            self.mass[i] = total.get()
            self.ends[i] = certain.get()
        points = (count - certain.get()).at_least(0)
        self._fill_uniform(points + 1)
        with code.range(0, points + 1, _WIDTH) as i:
            self.numbers[i] = -maths.log_of_normal(self.numbers.load(i, _WIDTH))
        length = code.variable(0, F64)
        with code.range(0, points + 1) as i:
            length.set(length.get() + self.numbers[i])
            self.numbers[i] = length.get()
        scale = total.get().to(F64) / length.get()
        limit = total.get() - 1
        places = Array(self.numbers.pointer, I64)
        with code.range(0, points + 1, _WIDTH) as i:
            places[i] = _rounded_down(self.numbers.load(i, _WIDTH) * scale).at_most(limit)
        places[points] = 2**63 - 1
        particle = code.variable(0, I64)
        passed = code.variable(0, I64)
        with code.loop(lambda: particle.get() < count):
            i = particle.get()
            k = passed.get()
            covered = (places[k] < self.mass[i]).to(I64)
            self.marks[i] = k
            particle.set(i + 1 - covered)
            passed.set(k + covered)
        with code.range(0, count, _WIDTH) as i:
            self.ends[i] = (self.ends.load(i, _WIDTH) + self.marks.load(i, _WIDTH)).at_most(count.to(I32))

    def ancestors(self, out: Array, last: Value, ordered: bool) -> None:
        """Offspring that rounding leaves over go to `last`, the last particle that has any weight."""
        code = self.code
        with code.range(0, self.count, _WIDTH) as i:
            self.marks[i] = code.constant(0, I32, _WIDTH)
        self.ends[self.count] = self.count.splat(4)
        with code.range(0, self.count, 4) as i:
            for k in range(4):
                self.marks[self.ends[i + k].to(I64, unsigned=True)] = i + (k + 1)
        carry = code.variable(0, I32, _WIDTH)
        with code.range(0, self.count, _WIDTH) as i:
            parents = _scan(self.marks.load(i, _WIDTH), Value.at_least, carry).at_most(last.to(I32))
            out[i] = self.order[parents] if ordered else parents

    def rank(self, keys: Array) -> None:
        """Like `sort`, by counting the smaller keys: quadratic, but without a branch.

        Each key's lowest bits give way to its index, which breaks ties. Any order keeps the scheme unbiased.
        """
        code = self.code
        tags = self.ends
        ranks = self.marks
        wide = 4 * _WIDTH
        with code.range(0, self.count, _WIDTH) as i:
            bits = (keys.load(i, _WIDTH).to(F64) - keys[0].to(F64)).to(F32).bits()
            ordered = bits ^ (bits.halved(31) >> 1)
            tags[i] = (ordered & -_MOST_RANKED) | code.lanes(i.to(I32), _WIDTH)
        with code.range(0, self.count, wide) as i:
            own = tags.load(i, wide)
            smaller = code.variable(0, I32, wide)
            with code.range(0, self.count) as j:
                smaller.set((own > tags[j]).where(smaller.get() + 1, smaller.get()))
            ranks[i] = smaller.get()
        unsorted = Array(self.numbers.pointer, I64)
        unsorted.copy_from(self.mass, self.count)
        with code.range(0, self.count) as i:
            self.order[ranks[i]] = i
            self.mass[ranks[i]] = unsorted[i]

    def sort(self, keys: Array) -> None:
        """Shell's sort of the masses by key, with the permutation in `order`."""
        code = self.code
        values = self.numbers
        gaps = list(_GAPS)
        while gaps[-1] < 2**29:
            gaps.append(int(gaps[-1] * 2.25))
        table = Array(code.allocate(f"[{len(gaps)} x i64]"), I64)
        for place, gap in enumerate(reversed(gaps)):
            table[place] = gap
        with code.range(0, self.count) as i:
            values[i] = keys[i]
            self.order[i] = i
        with code.range(0, len(gaps)) as round_, code.range(stride := table[round_], self.count) as i:
            arrays = (values, self.order, self.mass)
            held = [array[i] for array in arrays]
            hole = Variable(i)
            with code.loop(lambda: (hole.get() >= stride) & (values[(hole.get() - stride).at_least(0)] > held[0])):
                for array in arrays:
                    array[hole.get()] = array[hole.get() - stride]
                hole.set(hole.get() - stride)
            for array, value in zip(arrays, held, strict=True):
                array[hole.get()] = value
