// Rows of transitions, and their products with a vector.
#pragma once

#include "threads.h"

namespace hjax {

// `offsets` must cut `entries` into rows. Returns their number.
template <class Offset>
Index checked_offsets(Span<const Offset> offsets, Index entries) {
  require(offsets.size > 0 && offsets[0] == 0 && offsets[offsets.size - 1] <= entries,
          "the offsets do not fit the entries");
  each_range(offsets.size - 1, offsets.size / 4, [=](Index first, Index stop) {
    Index falls = 0;
    for (Index i = first; i < stop; ++i) falls += offsets[i] > offsets[i + 1];
    require(!falls, "the offsets fall");
  });
  return offsets.size - 1;
}

template <class T>
void check_indices(Span<const T> indices, Index limit) {
  each_range(indices.size, indices.size / 4, [=](Index first, Index stop) {
    T least = 0, most = -1;
    for (Index i = first; i < stop; ++i) {
      least = std::min(least, indices[i]);
      most = std::max(most, indices[i]);
    }
    require(least >= 0 && most < limit, "an index is out of range");
  });
}

// The sum of p[k]·v[k], in independent lanes that a compiler can keep in vectors.
template <class Real, class Value>
Value run_product(const Real* p, const Value* v, Index length) {
  constexpr int kLanes = 8;
  Value lanes[kLanes] = {}, rest = 0;
  Index k = 0;
  for (; k + kLanes <= length; k += kLanes) {
    for (int j = 0; j < kLanes; ++j) lanes[j] += p[k + j] * v[k + j];
  }
  for (; k < length; ++k) rest += p[k] * v[k];
  return rest + (((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) +
                 ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7])));
}

// A matrix whose indices have been checked. Without `columns`, its rows are dense.
template <class Real>
struct Rows {
  Span<const Index> offsets;
  Span<const std::int32_t> columns;
  Span<const Real> chances;
  Index count, width;
  bool ascending = true;  // Whether the columns rise within every long row.

  static constexpr Index kLong = 8;

  Rows(Span<const Index> starts, Span<const std::int32_t> indices, Span<const Real> values,
       Index states)
      : offsets(starts), columns(indices), chances(values), width(states) {
    count = checked_offsets(offsets, chances.size);
    require(width > 0 && width <= INT32_MAX, "the number of states is out of range");
    require(!columns.given || columns.size == chances.size, "columns and chances differ in size");
    check_indices(columns, width);
    std::atomic<bool> rising{true};
    each_range(count, count + columns.size / 4, [&](Index first, Index stop) {
      for (Index row = first; row < stop && rising.load(std::memory_order_relaxed); ++row) {
        require(columns.given || length(row) == width, "a dense row has the wrong length");
        if (!columns.given || length(row) < kLong) continue;
        std::int32_t falls = 0;
        for (Index k = offsets[row] + 1; k < offsets[row + 1]; ++k) {
          falls |= columns[k - 1] >= columns[k];
        }
        if (falls) rising = false;
      }
    });
    ascending = rising;
  }

  Index length(Index row) const { return offsets[row + 1] - offsets[row]; }

  // The entries in so many rows of average length.
  Index work(Index rows) const { return rows * (1 + offsets[count] / std::max<Index>(count, 1)); }

  // Readies the rows that follow the i-th, of those that `row(i)` gives for i below `stop`.
  template <class Row>
  void prefetch_after(Index i, Index stop, const Row& row) const {
    if (i + 16 >= stop) return;
    prefetch(&offsets[row(i + 16)]);
    prefetch(chances.data + offsets[row(i + 8)]);
    if (columns.given) prefetch(columns.data + offsets[row(i + 8)]);
  }

  // Calls `visit(column, chance)` for each entry.
  template <class Visit>
  void each_entry(Index row, const Visit& visit) const {
    const Index first = offsets[row], stop = offsets[row + 1];
    for (Index k = first; k < stop; ++k) visit(columns.given ? columns[k] : k - first, chances[k]);
  }

  template <class Value>
  Value times(Index row, const Value* v) const {
    const Index first = offsets[row], size = offsets[row + 1] - first;
    const Real* p = chances.data + first;
    if (!columns.given) return run_product(p, v, size);
    const std::int32_t* to = columns.data + first;
    const auto term = [=](Index k) -> Value { return p[k] * v[to[k]]; };
    if (size == 1) return term(0);
    if (size == 2) return term(0) + term(1);
    if (size == 3) return term(0) + term(1) + term(2);
    if (size == 4) return (term(0) + term(1)) + (term(2) + term(3));
    if (size >= kLong && ascending && to[size - 1] - to[0] == size - 1) {
      return run_product(p, v + to[0], size);
    }
    Value even = 0, odd = 0;
    Index k = 0;
    for (; k + 4 <= size; k += 4) {
      even += term(k) + term(k + 2);
      odd += term(k + 1) + term(k + 3);
    }
    if (size & 2) odd += term(k) + term(k + 1);
    return size & 1 ? even + odd + term(size - 1) : even + odd;
  }
};

// out[i] is row `which[i]` times v; or row i, without `which`.
template <class Real, class Value>
void product(const Rows<Real>& rows, Span<const Index> which, Span<const Value> v,
             Span<Value> out) {
  require(v.size == rows.width && out.size == (which.given ? which.size : rows.count),
          "a vector has the wrong size");
  check_indices(which, rows.count);
  each_range(out.size, rows.work(out.size), [=](Index first, Index stop) {
    for (Index i = first; i < stop; ++i) out[i] = rows.times(which.given ? which[i] : i, v.data);
  });
}

}  // namespace hjax
