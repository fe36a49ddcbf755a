"""Each native kernel against its plain twin, and against arrays that are malformed.

CI also runs this file on a build with the address and undefined-behaviour sanitizers.
"""

import contextlib
from fractions import Fraction

import numpy as np
import pytest

from hjax.host import backend, plain

FLOATS = pytest.mark.parametrize("real", [np.float32, np.float64])
SHAPES = pytest.mark.parametrize("shape", ["short", "long", "runs", "dense", "shared", "large"])


@pytest.fixture(scope="module")
def native():
    try:
        module = backend.native()
    except ImportError as error:
        pytest.skip(str(error))
    module.set_threads(3)
    yield module
    module.set_threads(2)


class Case:
    """The arrays of a random model."""

    def __init__(self, shape, real, seed=0):
        rng = np.random.default_rng(seed)
        self.width = 9000 if shape == "large" else 37
        self.starts = np.append(0, rng.integers(1, 5, self.width).cumsum())
        count = 20 if shape == "shared" else self.starts[-1]
        self.row = rng.integers(20, size=self.starts[-1], dtype=np.int32) if count == 20 else None
        lengths = rng.integers(1, 30 if shape in ("long", "runs") else 7, count)
        lengths[:] = self.width if shape == "dense" else lengths
        self.offsets, owner = np.append(0, lengths.cumsum()), np.arange(count).repeat(lengths)
        self.columns = rng.integers(self.width, size=len(owner), dtype=np.int32)
        if shape == "runs":
            self.columns = (np.arange(len(owner)) - self.offsets[owner] + owner % 5).astype(
                np.int32
            )
        self.columns = None if shape == "dense" else self.columns
        weights = rng.random(len(owner)) ** 4
        self.chances = (weights / np.bincount(owner, weights)[owner]).astype(real)
        self.rewards = rng.integers(-2, 3, self.starts[-1]).astype(real)
        self.v, self.which = (
            rng.normal(size=self.width).astype(real),
            rng.integers(count, size=self.width),
        )

    def rows(self, core):
        return core.checked_rows(self.offsets, self.columns, self.chances, self.width)

    def pairs(self, core):
        return core.checked_pairs(self.rows(core), self.starts, self.row, self.rewards)

    def greedy(self, core, v, discount):
        chosen, best = np.empty(self.width, np.int64), np.empty_like(self.v)
        core.greedy(self.pairs(core), v, discount, chosen, best)
        return chosen, best

    def residual(self, b, x, rate):
        return b + rate * (self.rows(plain)[self.which] @ x) - x


@FLOATS
@SHAPES
def test_products_and_the_greedy_choice(native, shape, real):
    case, close = Case(shape, real), 64 * np.finfo(real).eps
    for which, v in (None, case.v), (case.which, case.v), (case.which, case.v.astype(float)):
        outs = np.empty((2, len(case.offsets) - 1 if which is None else len(which)), v.dtype)
        for core, out in zip((native, plain), outs, strict=True):
            core.product(case.rows(core), which, v, out)
        np.testing.assert_allclose(*outs, atol=close)
    for discount in 0, 0.9:  # With 0, many actions tie.
        own, twin = (case.greedy(core, case.v, discount) for core in (native, plain))
        np.testing.assert_allclose(own[1], twin[1], atol=close)
        assert (own[0] != twin[0]).mean() <= 1e-3 * discount


@FLOATS
@SHAPES
def test_sweeps_in_place_get_at_least_as_far_as_plain_ones(native, shape, real):
    case = Case(shape, real)
    own, twin, optimal = np.full((3, case.width), -25, real)
    for core, v, sweeps in (native, own, 3), (plain, twin, 3), (plain, optimal, 200):
        core.relax(case.pairs(core), v, 0.9, np.full_like(v, 0.5), sweeps)
    assert (twin - 1e-4 <= own).all() and (own <= optimal + 1e-4).all() and (own > twin + 1).any()


@FLOATS
@SHAPES
@pytest.mark.parametrize("closed", [False, True])
def test_the_linear_solvers(native, shape, real, closed):
    case, series = Case(shape, real), []
    b, slack = case.v.astype(float), 1e3 * np.finfo(real).eps
    for core in native, plain:
        chain = core.checked_chain(case.rows(core), case.which, 0.95, closed)
        x, residual = np.zeros_like(b), b.copy()
        products, size = core.series(chain, x, residual, 1e-3, 1000, np.inf)
        np.testing.assert_allclose(case.residual(b, x, 0.95), residual, atol=slack)
        assert abs(residual).max() == pytest.approx(size) and size <= 1e-3
        series.append([products, *x])
        assert core.series(chain, 0 * b, b.copy(), 0, 1000, 10)[0] == 8
        assert core.krylov(chain, x, b, 1e-9, 2000, 0.5 if closed else None) < 2000
        left = case.residual(b, x, 0.95)
        assert (np.ptp(left) / 2 if closed else abs(left).max()) <= 1e-8 + slack
    np.testing.assert_allclose(*series, atol=1e-10)


def test_a_chain_without_loops_is_solved_in_one_step_whatever_its_order(native):
    order = np.random.default_rng(0).permutation(5000).astype(np.int32)
    successors, x = np.empty_like(order), np.empty(5000)
    successors[order] = np.append(order[0], order[:-1])
    rows = native.checked_rows(np.arange(5001), successors, np.ones(5000), 5000)
    chain = native.checked_chain(rows, np.arange(5000), 0.999, False)
    assert native.krylov(chain, x, np.ones(5000), 1e-9, 100, 0.0) == 1
    np.testing.assert_allclose(x, 1000)


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_listing_pairs(native, kind):
    outcomes = set()
    for seed in range(200):
        rng = np.random.default_rng(seed)
        count = 30_000 if seed < 6 else 5
        states, actions = (x.astype(kind) for x in np.nonzero(rng.random((count, 20)) < 0.6))
        if seed % 2:
            (states, actions)[rng.integers(2)][rng.integers(len(states))] += rng.choice(
                [-30, -1, 1]
            )
        results = []
        for core in native, plain:
            starts, copy = np.empty(count + 1, np.int64), np.empty(len(states), np.int32)
            found = core.list_pairs(states, actions, starts, copy)
            results.append(np.concatenate([[found], starts, copy]) if found else 0)
        np.testing.assert_array_equal(*results)
        outcomes.add(bool(found))
    assert outcomes == {False, True}


@FLOATS
@pytest.mark.parametrize("dense", [False, True])
def test_rows_are_shared_only_if_exactly_equal(native, real, dense):
    rng = np.random.default_rng(0)
    picks = rng.integers(20, size=30_000)
    chances = rng.random((20, 11)).astype(real)[picks]
    columns = None if dense else rng.integers(3, size=(30_000, 1)).repeat(11, 1).ravel()
    chances[::7, 5] = np.nextafter(chances[::7, 5], 2)
    arrays = np.arange(30_001, dtype=np.int32 if dense else np.int64) * 11, columns, chances.ravel()
    for which in None, rng.permutation(30_000)[:20_000]:
        results = []
        for core in native, plain:
            numbers, firsts = (
                np.empty(30_000 if which is None else 20_000, np.int32),
                np.empty(200, np.int64),
            )
            assert core.distinct_rows(*arrays, which, numbers, firsts[:39]) == 0
            count = core.distinct_rows(*arrays, which, numbers, firsts)
            assert count == (40 if dense else 120)
            results.append(np.append(numbers, firsts[:count]))
        np.testing.assert_array_equal(*results)


@FLOATS
@pytest.mark.parametrize("given", [np.float32, np.float64])
@pytest.mark.parametrize("shape", ["long", "large"])
def test_copying_rows(native, shape, given, real):
    case = Case(shape, given)
    for row, factor in enumerate([1 + 1e-5, 1 - 1e-5, 1.1, -1, np.nan, np.inf, 0]):
        case.chances[case.offsets[row] : case.offsets[row + 1]] *= given(factor)
    for which in None, np.append(np.arange(7), case.which.clip(7)):
        lengths = np.diff(case.offsets)[slice(None) if which is None else which]
        places, results = np.append(0, lengths.cumsum()), []
        sources = case.offsets[slice(-1) if which is None else which]
        for core in native, plain:
            out, misses, columns = (
                np.empty(places[-1], real),
                np.empty(len(lengths)),
                np.empty(places[-1], np.int32),
            )
            core.copy_chances(case.chances, sources, places, out, misses, 1e-6, 5e-5)
            assert core.copy_columns(case.columns, sources, places, columns, case.width)
            assert not core.copy_columns(case.columns - np.int64(9), sources, places, columns, 9)
            assert np.isnan(misses[2:7]).all() and not np.isnan(misses[7:]).any()
            results.append(np.concatenate([out, misses, columns]))
        np.testing.assert_allclose(*results, rtol=2 * np.finfo(real).eps, atol=2e-16)


@pytest.mark.parametrize("name", ["native", "plain"])
def test_what_a_row_misses_is_found_free_of_rounding(native, name):
    weights = np.random.default_rng(0).random(5000)
    chances, offsets, miss = weights / weights.sum(), np.array([0, 5000]), np.empty(1)
    core = native if name == "native" else plain
    core.copy_chances(chances, offsets[:1], offsets, np.empty(5000), miss, 1e-9, 1e-9)
    assert abs(miss[0] - abs(sum(map(Fraction, chances)) - 1)) < 1e-22


def calls(case, core):
    """Every kernel, each with sound arguments."""
    count, width, entries = len(case.offsets) - 1, case.width, len(case.chances)
    rows, pairs, b = case.rows(core), case.pairs(core), case.v.astype(float)
    states = np.arange(width).repeat(np.diff(case.starts))
    actions, places = (
        np.arange(len(states)),
        np.append(0, np.diff(case.offsets)[case.which].cumsum()),
    )
    columns = np.zeros(entries, np.int32) if case.columns is None else case.columns
    copy = case.offsets[case.which], places

    def use_rows(*arrays):
        core.product(core.checked_rows(*arrays), None, case.v, np.empty(count, case.v.dtype))

    def use_pairs(*arrays):
        own = core.checked_pairs(rows, *arrays)
        core.greedy(own, case.v, 0.9, np.empty(width, np.int64), case.v.copy())
        core.relax(own, case.v.copy(), 0.9, case.v, 2)

    def use_chains(*arrays):
        chain = core.checked_chain(core.checked_rows(*arrays[:4]), *arrays[4:], False)
        core.krylov(chain, 0 * b, b, 0.0, 8, 0.5)
        core.series(chain, 0 * b, b.copy(), 0.0, 8, 40.0)

    closed = core.checked_chain(rows, case.which, 0.9, True)
    matrix = case.offsets, case.columns, case.chances
    return [
        (use_rows, *matrix, width),
        (use_chains, *matrix, width, case.which, 0.9),
        (use_pairs, case.starts, case.row, case.rewards),
        (core.product, rows, case.which, case.v, case.v.copy()),
        (core.greedy, pairs, case.v, 0.9, np.empty(width, np.int64), case.v.copy()),
        (core.relax, pairs, case.v.copy(), 0.9, case.v, 2),
        (core.series, closed, 0 * b, b.copy(), 0.0, 8, 40.0),
        (core.krylov, closed, 0 * b, b, 0.0, 8, 0.5),
        (core.list_pairs, states, actions, case.starts.copy(), actions.astype(np.int32)),
        (core.distinct_rows, *matrix, case.which, np.empty(width, np.int32), case.which.copy()),
        (core.copy_columns, columns, *copy, np.empty(places[-1], np.int32), width),
        (
            core.copy_chances,
            case.chances,
            *copy,
            np.empty(places[-1]),
            b.copy(),
            0.0,
            1e-4,
        ),
    ]


def spoiled(value, rng):
    if not isinstance(value, np.ndarray):
        return type(value)(rng.choice([-1, 0, 1, 3]))
    value, how = value.copy(), rng.integers(8)
    if how < 4:
        limits = np.iinfo(value.dtype) if value.dtype.kind == "i" else np.finfo(value.dtype)
        odd = [limits.min, limits.max, -1, 0, value.max(), len(value), 37]
        odd += [np.nan, np.inf] * (value.dtype.kind == "f")
        value[rng.choice([0, -1, rng.integers(len(value))])] = odd[rng.integers(len(odd))]
        return value
    unaligned = np.frombuffer(bytearray(b"\0" + value.tobytes()), value.dtype, offset=1)
    others = value[:0], value[:-1], np.tile(value, 2), value[::-1].copy(), value[::-1], unaligned
    return [*others, value[None], np.zeros(len(value), np.int16)][rng.integers(8)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["native", "plain"])
def test_malformed_arrays_are_refused_or_do_no_harm(native, name):
    core, refused, rng = native if name == "native" else plain, 0, np.random.default_rng(0)
    # The plain kernels are NumPy's own, and only those that pass indices to SciPy could do harm.
    errors = (ValueError, TypeError) if core is native else Exception
    for seed in range(400 if core is native else 60):
        shape = ["short", "long", "runs", "dense", "shared"][seed % 5] if seed > 7 else "large"
        case = Case(shape, (np.float32, np.float64)[seed % 2], seed)
        for function, *arguments in calls(case, core):
            options = [i for i, x in enumerate(arguments) if type(x) in (int, float, np.ndarray)]
            index = rng.choice(options)
            arguments[index], refused = spoiled(arguments[index], rng), refused + 1
            with contextlib.suppress(errors):
                function(*arguments)
                refused -= 1
    assert refused > 100


@SHAPES
def test_no_result_depends_on_the_number_of_threads(native, shape):
    case, results = Case(shape, np.float64), []
    for threads in 1, 2, 3:
        native.set_threads(threads)
        written = []
        for function, *arguments in calls(case, native)[3:]:
            outputs = [x for x in arguments if isinstance(x, np.ndarray)]
            if function is native.distinct_rows:
                outputs.pop()
            written += [function(*arguments), *(x.tobytes() for x in outputs)]
        results.append(written)
    assert results[0] == results[1] == results[2]
