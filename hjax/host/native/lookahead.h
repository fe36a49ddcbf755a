// The Bellman operator: one pass over all state-action pairs.
#pragma once

#include <limits>

#include "rows.h"

namespace hjax {

// The pairs of each state, checked. Without `row`, pair i has row i.
template <class Real>
struct Pairs {
  Rows<Real> rows;
  Span<const Index> starts;
  Span<const std::int32_t> row;
  Span<const Real> rewards;

  Pairs(const Rows<Real>& matrix, Span<const Index> firsts, Span<const std::int32_t> own,
        Span<const Real> earned)
      : rows(matrix), starts(firsts), row(own), rewards(earned) {
    require(checked_offsets(starts, rewards.size) == rows.width, "the pairs do not fit the states");
    require(rewards.size == (row.given ? row.size : rows.count), "the pairs do not fit the rows");
    check_indices(row, rows.count);
    Index idle = 0;
    for (Index s = 0; s < rows.width; ++s) idle += starts[s] == starts[s + 1];
    require(!idle, "a state has no action");
  }
};

// Each state's first best pair, and its value r + γ P v. The certificate rests on this one.
template <class Real>
void greedy(const Pairs<Real>& pairs, Span<const Real> v, Real discount, Span<Index> chosen,
            Span<Real> best) {
  const Index states = pairs.rows.width;
  require(v.size == states && chosen.size == states && best.size == states,
          "a vector has the wrong size");
  const auto choose = [&](Index work, const auto& expected) {
    each_range(states, work, [=](Index first, Index stop) {
      for (Index s = first; s < stop; ++s) {
        Index leader = pairs.starts[s];
        Real most = -std::numeric_limits<Real>::infinity();
        for (Index i = leader, end = pairs.starts[s + 1]; i < end; ++i) {
          const Real q = pairs.rewards[i] + discount * expected(i);
          leader = q > most ? i : leader;
          most = q > most ? q : most;
        }
        chosen[s] = leader;
        best[s] = most;
      }
    });
  };
  if (discount == 0) return choose(pairs.rewards.size, [](Index) { return Real{0}; });
  const Rows<Real> rows = pairs.rows;
  if (!pairs.row.given) {
    return choose(rows.work(rows.count), [=](Index i) { return rows.times(i, v.data); });
  }
  const Buffer<Real> shared(rows.count);
  product(rows, {}, v, Span<Real>{shared.get(), rows.count, true});
  choose(pairs.row.size,
         [by_row = shared.get(), row = pairs.row](Index i) { return by_row[row[i]]; });
}

// Optimal sweeps in place, backwards and forwards in turn, with `bonus` added to every reward.
// One of them carries news across a model whose states are in order.
template <class Real>
void relax(const Pairs<Real>& pairs, Span<Real> v, Real discount, Real bonus, Index sweeps) {
  const Rows<Real> rows = pairs.rows;
  const Index states = rows.width;
  require(v.size == states, "a vector has the wrong size");
  constexpr Real kLeast = 1024 * std::numeric_limits<Real>::epsilon();
  for (Index sweep = 0; sweep < sweeps; ++sweep) {
    for (Index step = 0; step < states; ++step) {
      const Index s = sweep % 2 ? step : states - 1 - step;
      Real most = -std::numeric_limits<Real>::infinity();
      for (Index i = pairs.starts[s], end = pairs.starts[s + 1]; i < end; ++i) {
        Real elsewhere = 0, here = 0;
        rows.each_entry(pairs.row.given ? pairs.row[i] : i, [&](Index to, Real chance) {
          if (to == s) {
            here += chance;
          } else {
            elsewhere += chance * v[to];
          }
        });
        Real q = pairs.rewards[i] + bonus + discount * elsewhere;
        if (here > 0) {  // A pair's own loop is summed in closed form, unless it never ends.
          const Real leaving = 1 - discount * here;
          q = leaving > kLeast ? q / leaving : q + discount * here * v[s];
        }
        most = std::max(most, q);
      }
      v[s] = most;
      if (step % 4096 == 0) poll_for_interrupt();
    }
  }
}

}  // namespace hjax
