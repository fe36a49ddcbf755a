// The Bellman operator: one pass over all state-action pairs.
#pragma once

#include <limits>
#include <tuple>
#include <utility>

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

// The first of the pairs from `first` with the largest `value(pair)`, and that value.
template <class Real, class Value>
std::pair<Index, Real> best_pair(Index first, Index stop, const Value& value) {
  constexpr Index kBlock = 16;
  Index leader = first, i = first;
  Real most = -std::numeric_limits<Real>::infinity();
  if (stop - first >= 2 * kBlock) {  // Finds the best block first, which takes fewer comparisons.
    for (; i + kBlock <= stop; i += kBlock) {
      Real lanes[4] = {most, most, most, most};
      for (Index k = 0; k < kBlock; ++k) lanes[k % 4] = std::max(lanes[k % 4], value(i + k));
      keep_larger(most, leader,
                  std::max(std::max(lanes[0], lanes[1]), std::max(lanes[2], lanes[3])), i);
    }
    for (const Index last = leader + kBlock - 1; leader < last && value(leader) != most;) ++leader;
  }
  for (; i < stop; ++i) keep_larger(most, leader, value(i), i);
  return {leader, most};
}

// Each state's first best pair, and its value r + γ P v. The certificate rests on this one.
template <class Real>
void greedy(const Pairs<Real>& pairs, Span<const Real> v, Real discount, Span<Index> chosen,
            Span<Real> best) {
  const Index states = pairs.rows.width;
  require(v.size == states && chosen.size == states && best.size == states,
          "a vector has the wrong size");
  const auto choose = [&](Index work, const auto& value) {
    each_range(states, work, [=, starts = pairs.starts](Index first, Index stop) {
      for (Index s = first; s < stop; ++s) {
        std::tie(chosen[s], best[s]) = best_pair<Real>(starts[s], starts[s + 1], value);
      }
    });
  };
  const Rows<Real> rows = pairs.rows;
  const Span<const Real> rewards = pairs.rewards;
  if (discount == 0) return choose(rewards.size, [=](Index i) { return rewards[i]; });
  if (!pairs.row.given) {
    return choose(rows.work(rows.count),
                  [=](Index i) { return rewards[i] + discount * rows.times(i, v.data); });
  }
  const Buffer<Real> shared(rows.count);
  product(rows, {}, v, Span<Real>{shared.get(), rows.count, true});
  for (Index row = 0; row < rows.count; ++row) shared[row] *= discount;
  choose(rewards.size, [=, ahead = shared.get(), row = pairs.row](Index i) {
    return rewards[i] + ahead[row[i]];
  });
}

// Optimal sweeps in place, backwards and forwards in turn, with a `bonus` on each state's rewards.
// One of them carries news across a model whose states are in order.
template <class Real>
void relax(const Pairs<Real>& given, Span<Real> v, Real discount, Span<const Real> bonus,
           Index sweeps) {
  const Index states = given.rows.width;
  require(v.size == states && bonus.size == states, "a vector has the wrong size");
  constexpr Real kLeast = 1024 * std::numeric_limits<Real>::epsilon();
  vectorised([=, pairs = given] {
    const auto row = [&](Index i) { return pairs.row.given ? pairs.row[i] : i; };
    const auto value = [&](Index i) {
      return pairs.rewards[i] + discount * pairs.rows.times(row(i), v.data);
    };
    for (Index sweep = 0; sweep < sweeps; ++sweep) {
      for (Index step = 0; step < states; ++step) {
        const Index s = sweep % 2 ? step : states - 1 - step;
        const auto [pair, most] = best_pair<Real>(pairs.starts[s], pairs.starts[s + 1], value);
        Real here = 0;
        pairs.rows.each_entry(row(pair), [&](Index to, Real chance) {
          if (to == s) here += chance;
        });
        // The pair's own loop is summed in closed form, unless it never ends.
        const Real leaving = 1 - discount * here, q = most + bonus[s];
        v[s] = here > 0 && leaving > kLeast ? v[s] + (q - v[s]) / leaving : q;
        if (step % 4096 == 0) poll_for_interrupt();
      }
    }
  });
}

}  // namespace hjax
