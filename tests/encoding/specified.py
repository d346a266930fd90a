"""A decoder written from docs/encoded-format.md alone, one cell at a time."""

import bisect
import collections
import functools
import io
import itertools
import math
import struct
import zlib

import numpy as np
from scipy.fft import idct

DTYPES = ["f4", "f8", "f2", "bfloat16", "c8", "c16", "?"]
DTYPES += ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
M = [math.isqrt(math.isqrt(2 ** (level + 8))) for level in range(208)]
SPARE = [0 if t < 16 else (t - 16) // 2 + 3 for t in range(103)]
F = [t if t < 16 else (2 + t % 2) << SPARE[t] for t in range(103)]
NEXT = [(0, 7, 1, 6, 2, 5, 3, 4), (2, 5, 3, 4, 0, 7, 1, 6)]
FLAG_NEIGHBOURS = [(0, 0, -1), (0, 0, -2), (0, -2, 0), (-1, -1, 0), (-1, 1, 0)]
FLAG_NEIGHBOURS += [(*back, k) for back in ((0, -1), (-1, 0)) for k in (-1, 0, 1)]
a = [0, *itertools.accumulate(2**40 * 28672**4 // (28672 + j**2) ** 4 for j in range(1, 4096, 2))]
A = [each // 256 * 2**23 // (a[-1] // 256) for each in [*a, a[-1]]]


@functools.cache
def prior(level, variant):
    scale = math.isqrt(M[level] ** 2 + (M[40 + (level - 40) // 7] // 4) ** 2)
    b, mean = (scale >> 24).bit_length(), (0, 4, 7, 8)[variant]

    def within(z):
        n, part = divmod(min(min(abs(z) >> b, 2**36) * 2**21 // (scale >> b), 2**19), 256)
        return int(np.sign(z)) * (A[n] + (A[n + 1] - A[n]) * part // 256)

    ends = [within(16 * (f // 2) + 8 - mean) + within(16 * ((f - 1) // 2) + 8 + mean) for f in F]
    return np.diff([0, *ends[1:]]).tolist()


def token_weights(context, size, counts):
    return [prior(*context)[t] // 32 + 4096 * counts[context, t] + 1 for t in range(size)]


def sums_of(frequencies):
    """Token 0 gets what is left."""
    return list(itertools.accumulate([0, 2**24 - sum(frequencies[1:]), *frequencies[1:]]))


def unfolded(place):
    return (place + 1) // 2 if place % 2 else -place // 2


class Stream:
    """Version 2."""

    least = 2**31

    def __init__(self, data):
        data = data.rstrip(b"\0")
        self.words = np.frombuffer(data + bytes(-len(data) % 4), "<u4").tolist()
        self.x, self.counts = 0, collections.Counter()
        self.refill()
        self.refill()

    def refill(self):
        if self.x < self.least and self.words:
            self.x = self.x << 32 | self.words.pop()

    def symbol(self, sums):
        s = bisect.bisect(sums, q := self.x % 2**24) - 1
        self.x = (sums[s + 1] - sums[s]) * (self.x >> 24) + q - sums[s]
        self.refill()
        return s

    def bits(self, k):
        if k > 24:
            return self.bits(24) + (self.bits(k - 24) << 24)
        return self.symbol(range(0, 2**24 + 1, 2 ** (24 - k)))

    @staticmethod
    def table(context, size, counts):
        w = token_weights(context, size, counts)
        s = 2**32 * (2**24 - size) // sum(w)
        return sums_of([1 + each * s // 2**32 for each in w])

    def integer(self, table):
        t = self.symbol(table)
        return unfolded(F[t] + self.bits(SPARE[t])), t

    def list(self, count):
        table = self.table((2 * self.bits(6), 0), 102, collections.Counter())
        return [self.integer(table)[0] for _ in range(count)]

    def walk(self, count):
        entries = [self.bits(9) - 256, *(self.list(count - 1) if count > 1 else [])]
        return np.cumsum(entries, dtype=np.int64)

    def heights(self, shape):
        terms = [np.zeros(1, np.int64)] * 4
        for n, length in enumerate(shape):
            if length > 1 or n == 3:
                spacing, run = self.bits(3) + 1, math.ceil(16 * length / math.prod(shape))
                terms[n] = spacing * self.walk(math.ceil(length / run)).repeat(run)[:length]
        return outer(terms)

    def integers(self, heights, is_coded, divisor):
        """Yields each cell in turn. If it is coded, it comes with a function that takes its variant
        and gives its integer, and the caller then sets `self.magnitude`."""
        near = four_offsets(heights.shape)
        roots, size = self.list(len(near) + 5), self.bits(7)
        assert 0 <= min(roots) <= max(roots) <= 31 and 2 <= size <= 98
        first, second, *outer_weights, row_weight, constant = (root**2 for root in roots)
        tables, lives, r = {}, collections.Counter(), {}
        g = collections.defaultdict(lambda: 4096)

        def integer(level, variant):
            if not lives[context := (level, variant)]:
                tables[context] = self.table(context, size, self.counts)
                n = sum(self.counts[context, t] for t in range(size))
                lives[context] = min(max(n // 2, 8), 4096)
                for t in range(size if n >= 2**16 else 0):
                    self.counts[context, t] //= 2
            k, t = self.integer(tables[context])
            self.counts[context, t] += 1
            lives[context] -= 1
            return k

        for cell in np.ndindex(heights.shape):
            b = min(max(int(heights[cell]), 0), 195)
            fibres = [(n, *cell[:n], *cell[n + 1 :]) for n in range(3)]
            if cell[3] == 0:
                u = v = w = absolute(64, b)
            if is_coded[cell]:
                terms = [r.get(moved(cell, offset), 64) for offset in near[2:]]
                terms += [g[fibre] // 64 for fibre in fibres]
                s = dot(outer_weights, terms) + 64 * constant
                e = max((absolute(s, b) + first * u + second * v + row_weight * w) // divisor, 16)
                t = e.bit_length() - 1
                yield cell, functools.partial(integer, min(4 * t - 20 + 4 * e // 2**t, 207))
                a = self.magnitude
                r[cell] = min(2**9 * a * (128, 108, 91, 76)[b % 4] // 2 ** (b // 4), 2**14)
                u, v, w = 64 * a, u, w + (u - w) // 8
            else:
                yield cell, None
            for i, fibre in zip(cell[:3], fibres, strict=True):
                g[fibre] += (64 * r.get(cell, 64) - g[fibre]) * (4096 // min(i + 5, 32)) // 4096

    def points(self, shape):
        most, heights, floor = 2 ** self.bits(6), self.heights(four_axes(shape)), self.bits(8)
        reaches = (heights >= floor) | (floor == 0)
        is_coded = np.logical_or.accumulate(reaches[..., ::-1], -1)[..., ::-1]
        points, states = np.zeros(heights.shape, np.int64), collections.Counter()
        for cell, integer in self.integers(heights, is_coded, 2):
            if integer:
                state = states[cell[:3]]
                k = integer(3 * (state % 2))
                points[cell], states[cell[:3]] = 2 * k - state % 2, NEXT[k % 2][state]
                self.magnitude = abs(2 * k - state % 2)
                assert self.magnitude < most
        return points.reshape(shape)

    def values(self, is_coded):
        is_coded = np.moveaxis(is_coded, axis := row_axis(is_coded.shape), -1)
        shape, most = four_axes(is_coded.shape), 2 ** self.bits(6)
        near, values = four_offsets(shape), np.zeros(shape, np.int64)
        weights = self.list(len(near)) if self.bits(1) else [0] * len(near)

        def above(cell):
            n = max((n for n in range(3) if cell[n]), default=None)
            return 0 if n is None else int(values[(*cell[:n], cell[n] - 1, *cell[n + 1 :])])

        def neighbour(cell, offset):
            *row, i = moved(cell, offset)
            if not any(offset[:3]) and i < 0:
                return above((*row, 0))
            if not all(0 <= row[n] < shape[n] for n in range(3)):
                return neighbour(cell, near[0])
            return int(values[(*row, min(max(i, 0), shape[3] - 1))])

        for cell, integer in self.integers(self.heights(shape), is_coded.reshape(shape), 1):
            m = 128 + dot(weights, [neighbour(cell, offset) for offset in near])
            if integer:
                d = m % 256 - 128
                k = integer(bisect.bisect([32, 88], abs(d)))
                values[cell], self.magnitude = m // 256 - k if d < 0 else m // 256 + k, abs(k)
                assert abs(values[cell]) < most
            else:
                values[cell] = sorted([m // 256, neighbour(cell, near[0]), above(cell)])[1]
        return np.moveaxis(values.reshape(is_coded.shape), -1, axis)

    def flags(self, is_coded):
        if not self.bits(1):
            return np.zeros(is_coded.shape, bool)
        turned = np.moveaxis(is_coded, axis := row_axis(is_coded.shape), -1)
        rows = [1, *(size for size in turned.shape[:-1] if size > 1)][-1]
        coded, found = turned.reshape(-1, rows, turned.shape[-1]), set()
        chances, seen = collections.defaultdict(lambda: 2**23), collections.Counter()
        for cell in map(tuple, np.argwhere(coded).tolist()):
            pattern = tuple(moved(cell, offset) in found for offset in FLAG_NEIGHBOURS)
            p = min(max(chances[pattern], 64), 2**24 - 64)
            if flag := self.symbol([0, 2**24 - p, 2**24]):
                found.add(cell)
            rate = 2**16 // min(seen[pattern] + 2, 1025)
            chances[pattern] += (flag * 2**24 - chances[pattern]) * rate // 2**16
            seen[pattern] += 1
        flags = [cell in found for cell in np.ndindex(coded.shape)]
        return np.moveaxis(np.reshape(flags, turned.shape), -1, axis)

    def cells(self, is_coded, dtype):
        def wide():
            return sum(self.bits(16) << place for place in range(0, self.bits(7), 16))

        def plane(own):
            return (self.values(own) if self.bits(1) else np.zeros(own.shape, int)).astype(object)

        def whole(own):
            least, factor, shift = wide(), wide(), self.bits(5)
            numbers = plane(own) * 2**shift + (plane(own) if shift else 0)
            return (own * (numbers * factor + least) % 2**64).astype("u8")

        dtype = np.dtype("f4" if dtype == "bfloat16" else dtype)
        if dtype.kind not in "fc":
            return whole(is_coded).astype(dtype)
        parts, size = [], dtype.itemsize // (1 + (dtype.kind == "c"))
        for _ in range(dtype.itemsize // size):
            is_negative, is_zero = self.flags(is_coded), self.flags(is_coded)
            sizes = whole(is_coded & ~is_zero).astype(f"u{size}").view(f"f{size}")
            parts.append(np.where(is_negative, -sizes, sizes))
        return np.ascontiguousarray(np.stack(parts, -1)).view(dtype)[..., 0]

    def marks(self, is_present, dtype):
        is_exact = self.flags(is_present)
        is_negated, values = self.flags(is_present & ~is_exact), []
        if is_exact.any():
            values = self.cells(np.ones((1, self.bits(19)), bool), dtype)[0]
            if len(values) > 1:
                values = values[self.values(np.ones((1, is_exact.sum()), bool))[0]]
        return is_exact, is_negated, values

    def corner(self, rows, rest):
        return np.moveaxis(self.points((*rest, rows)), -1, 0)

    def part(self, shape, is_complex):
        rows, *rest = (1 + self.bits((size - 1).bit_length()) for size in shape)
        steps = 2 ** (outer([self.walk(size) for size in rest]) / 4) if self.bits(1) else 1
        points = self.corner(rows, (*rest, 1 + is_complex))
        corner = points @ np.array([1, 1j] if is_complex else [1.0]) * steps
        return np.pad(corner, [(0, n) for n in np.subtract(shape, corner.shape)])


def row_axis(shape):
    return len(shape) - 1 - (shape[::-1].index(max(shape)) if shape[-1] < 48 else 0)


def absolute(r, b):
    return min(r, 2**22) * (64, 76, 91, 108)[b % 4] * 2 ** (b // 4) // 2**16


def dot(weights, terms):
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def moved(cell, offset):
    return tuple(map(int.__add__, cell, offset))


def four_axes(shape):
    before = [size for size in shape[:-1] if size > 1]
    while len(before) > 3:
        n = min(range(len(before) - 1), key=lambda n: before[n] * before[n + 1])
        before[n : n + 2] = [before[n] * before[n + 1]]
    return *[1] * (3 - len(before)), *before, shape[-1]


def four_offsets(shape):
    knights = [(0, 0, -1, -2), (0, 0, -1, 2), (0, 0, -2, -1), (0, 0, -2, 1)]
    return [
        it
        for it in itertools.product((2, 1, 0, -1, -2), repeat=4)
        if it < (0, 0, 0, 0)
        and (max(map(abs, it)) == 1 or it.count(0) == 3 or it in knights)
        and not any(it[n] and shape[n] == 1 for n in range(3))
    ]


class Version1Stream(Stream):
    least = 2**32

    @staticmethod
    def table(context, size, counts):
        w = token_weights(context, size, counts)
        w = [each >> (sum(w) >> 36).bit_length() for each in w]
        return sums_of([1 + each * (2**24 - size) // sum(w) for each in w])

    def group(self, tables):
        tokens = list(map(self.symbol, tables))
        places = [F[t] for t in tokens]
        for shift, (n, t) in itertools.product((0, 16, 32), enumerate(tokens)):
            if SPARE[t] > shift:
                places[n] += self.bits(min(16, SPARE[t] - shift)) << shift
        return [unfolded(place) for place in places], tokens

    def list(self, count):
        table = self.table((2 * self.bits(6), 0), 102, collections.Counter())
        return self.group([table] * count)[0]

    def profile(self, shape):
        return [(self.bits(3) + 1) * self.walk(size) for size in shape]

    def cells(self, is_coded, profile, drop, variant_of, settle):
        """`settle` takes a cell's integer, and gives its magnitude."""
        cells = sorted(map(tuple, np.argwhere(is_coded).tolist()), key=sum)
        if not cells:
            return
        order, bases, r = is_coded.ndim, outer(profile).clip(0, 207), {}
        weights = [(entry + 2) ** 2 for entry in self.list(len(offsets(order)) + order + 1)]
        _, _, size = self.bits(8), self.bits(8), self.bits(7)

        def context(cell):
            terms = [r.get(other, 64) for other in neighbours(cell)]
            for n, i in enumerate(cell):
                excess = sum(r.get((*cell[:n], j, *cell[n + 1 :]), 64) - 64 for j in range(i))
                terms.append(64 + excess // (i + 4))
            level = bisect.bisect(M, 16 * min(np.dot(weights, [*terms, 64]) // 64, 65535) + 8) - 1
            return min(max(int(bases[cell]) - drop + level - 40, 0), 207), variant_of(cell)

        batch = []
        for _, front in itertools.groupby(cells, sum):
            batch.append(list(front))
            count = sum(map(len, batch))
            if count < max(128, len(r) // 2) and len(r) + count < len(cells):
                continue
            own, counts = self.bits(7) if count > 2048 else size, self.counts.copy()
            table_of = functools.cache(functools.partial(self.table, size=own, counts=counts))
            while batch:
                contexts = list(map(context, front := batch.pop(0)))
                integers, tokens = self.group(map(table_of, contexts))
                self.counts.update(zip(contexts, tokens, strict=True))
                for cell, k in zip(front, integers, strict=True):
                    r[cell] = min(2**18 * settle(cell, k) // M[bases[cell]], 2**14)

    def points(self, shape):
        profile, floor = self.profile(shape), self.bits(8)
        highest = [max(profile[0][i:]) for i in range(shape[0])]
        points, states = np.zeros(shape), collections.Counter()

        def settle(cell, k):
            points[cell] = point = 2 * k - states[cell[1:]] % 2
            states[cell[1:]] = NEXT[k % 2][states[cell[1:]]]
            return abs(point)

        is_coded = outer([np.array(highest), *profile[1:]]).clip(0, 207) >= floor
        self.cells(is_coded, profile, 4, lambda cell: 3 * (states[cell[1:]] % 2), settle)
        return points

    def values(self, is_coded):
        shape, found = merged([n for n in is_coded.shape if n > 1] or [1]), {}
        weights = self.list(len(offsets(len(shape)))) if self.bits(1) else None

        def mean(cell):
            if weights is None:
                return 0, 0
            n = max((n for n, i in enumerate(cell) if i), default=0)
            back = found.get((*cell[:n], cell[n] - 1, *cell[n + 1 :]), 0)
            m = 128 + int(np.dot(weights, [found.get(it, back) for it in neighbours(cell)]))
            return min(max(m // 256, -(2**40)), 2**40), m % 256 - 128

        def settle(cell, k):
            nearest, d = mean(cell)
            values[cell] = found[cell] = nearest - k if d < 0 else nearest + k
            return abs(k)

        def variant(cell):
            return bisect.bisect([32, 88], abs(mean(cell)[1]))

        values = np.zeros(shape)
        self.cells(is_coded.reshape(shape), self.profile(shape), 0, variant, settle)
        return values.reshape(is_coded.shape)

    def corner(self, rows, rest):
        pieces = math.ceil(rows / 1024)
        axes = (math.ceil(rows / pieces), pieces, *rest)
        return self.points(merged(axes)).reshape(axes).swapaxes(0, 1).reshape(-1, *rest)[:rows]


def outer(vectors):
    return functools.reduce(np.add.outer, vectors)


def merged(shape):
    shape = [shape[0], *(size for size in shape[1:] if size > 1)]
    while len(shape) > 4:
        n = min(range(1, len(shape) - 1), key=lambda n: shape[n] * shape[n + 1])
        shape[n : n + 2] = [shape[n] * shape[n + 1]]
    return shape


@functools.cache
def offsets(order):
    patterns = [[-1], [-2], [-1, -1], [-2, 1], [-1, -1, -1]]
    every = itertools.product((-2, -1, 0, 1), repeat=order)
    return [it for it in every if sorted(filter(None, it)) in patterns]


def neighbours(cell):
    return [moved(cell, offset) for offset in offsets(len(cell))]


def model(stream, shape, modes, is_ring, is_complex):
    ranks = [mode // 2 for mode in modes]
    if is_ring:
        shapes = zip(shape, ranks, np.roll(ranks, -1).tolist(), strict=True)
        cores = [stream.part(each, is_complex).swapaxes(0, 1) for each in shapes]
        chain = functools.reduce(lambda x, y: np.tensordot(x, y, 1), cores)
        values = np.trace(chain, 0, 0, -1)
    else:
        sizes = [rank or size for rank, size in zip(ranks, shape, strict=True)]
        lead = sizes.index(max(sizes))
        values = np.moveaxis(stream.part([sizes.pop(lead), *sizes], is_complex), 0, lead)
        for n in np.flatnonzero(ranks):
            factor = stream.part((shape[n], ranks[n]), is_complex)
            values = np.moveaxis(np.tensordot(factor, values, (1, n)), 0, n)
    assert stream.x == 0
    for n, mode in enumerate(modes):
        values = idct(values, axis=n, norm="ortho") if mode % 2 else values
    return values


def checked(data, form=">I"):
    assert data[-4:] == struct.pack(form, zlib.crc32(data[:-4]))
    return data[:-4]


def cast(values, dtype):
    if dtype == "bfloat16":
        fractions, exponents = np.frexp(values)
        return np.ldexp(np.rint(fractions * 2**8), exponents - 8)
    return (values if dtype[0] in "fc" else np.rint(values)).astype(dtype)


def decode(data, observed=True):
    """The cells, the kind of model, and whether there was a residual."""
    assert data[:6] == b"\x89TRing"
    file = io.BytesIO(checked(data, "<I"))
    read = file.read

    def number():
        return byte if (byte := read(1)[0]) < 128 else byte - 128 + 128 * number()

    def clipped(values):
        parts = [np.clip(part, low / 2**e, high / 2**e) for part in (values.real, values.imag)]
        return parts[0] + 1j * parts[1] if is_complex else parts[0]

    version = read(7)[6]
    stream_of, tail = {1: Version1Stream, 2: Stream}[version], number() if version == 2 else 0
    dtype, shape = DTYPES[number()], [number() for _ in range(number())]
    ends = low, high = struct.unpack("<4d", read(32))[:2]
    read(number())
    kind, has, is_complex, values = number(), number(), dtype[0] == "c", np.zeros(shape)
    if has & 4:
        knee, low, high = struct.unpack("<3d", read(24))
    anchor = struct.unpack("<d", read(8)) if has & 8 else ()
    avoided = list(struct.iter_unpack("<2d", read(16 * number()))) if has & 16 else []
    e = e if abs(e := math.frexp(max(-low, high))[1]) > 20 else 0
    if kind:
        (unit,), modes = struct.unpack("<d", read(8)), [number() for _ in shape]
        values = unit * model(stream_of(read(number())), shape, modes, kind == 2, is_complex)
    values = values + anchor[0] * (1 + 1j if is_complex else 1) if anchor else clipped(values)
    is_coded, signs, exact = np.broadcast_to(observed, shape).copy(), np.ones(shape), []
    (step,) = struct.unpack("<d", read(8)) if has & 1 else (0,)
    if has & 3:
        cuts = zip(shape, [number() for _ in shape], strict=True)
        boxes = list(
            itertools.product(*([slice(i, i + s) for i in range(0, n, s)] for n, s in cuts))
        )
        lengths = [[number() if has & flag else 0 for _ in boxes] for flag in (1, 2)]
        assert version == 1 or tail == np.sum(lengths)
        if tail:
            read(4)
            checked(data[: file.tell()])
        residual, marks = (
            [stream_of(checked(read(n)) if version == 2 else read(n)) if n else None for n in own]
            for own in lengths
        )
        for box, stream, marked in zip(boxes, residual, marks, strict=True):
            if marked:
                is_exact, is_negated, own = marked.marks(is_coded[box], dtype)
                is_coded[box] &= ~is_exact
                signs[box] -= 2 * is_negated
                exact.append((box, is_exact, own))
            if has & 32:
                exact.append((box, ..., stream.cells(is_coded[box], dtype)))
            elif stream:
                for unit in (1, 1j)[: 1 + is_complex]:
                    values[box] += unit * step * stream.values(is_coded[box])
            assert not any(each.x for each in (stream, marked) if each)
    assert not read(1)
    values = clipped(values) * 2.0**e
    if has & 4:
        sizes = knee + np.exp(values)
        if knee:
            sizes = np.where(values < math.log(knee), knee * (2 + values - math.log(knee)), sizes)
        values = np.clip(signs * sizes, *ends)
    values = cast(values, dtype)
    for value, substitute in avoided:
        values.real[values.real == value] = substitute
    for box, where, own in exact:
        values[box][where] = own
    return values, kind, has & 1
