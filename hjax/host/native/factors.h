// Incomplete factors of A = I − rate·P. They exist since that is an M-matrix.
#pragma once

#include <numeric>
#include <utility>
#include <vector>

#include "rows.h"

namespace hjax {

// Where states mostly have one successor, it comes before them: the factors of a chain in
// topological order are exact. Otherwise the model's own order tends to keep neighbours together.
template <class Real>
std::vector<std::int32_t> elimination_order(const Rows<Real>& rows, Span<const Index> which) {
  const auto count = static_cast<std::int32_t>(which.size);
  std::vector<std::int32_t> likeliest(count), order;
  double along = 0, moving = 0;
  for (std::int32_t s = 0; s < count; ++s) {
    rows.prefetch_after(s, count, [&](Index i) { return which[i]; });
    Real most = 0;
    Index next = s;
    rows.each_entry(which[s], [&](Index to, Real chance) {
      const Real away = to == s ? 0 : chance;
      moving += away;
      keep_larger(most, next, away, to);
    });
    likeliest[s] = static_cast<std::int32_t>(next);
    along += most;
  }
  const bool follow = along > 0.55 * moving;
  order.reserve(count);
  for (std::int32_t first = 0; first < count; ++first) {
    const auto path = static_cast<std::ptrdiff_t>(order.size());
    for (std::int32_t s = first; likeliest[s] >= 0;) {
      order.push_back(s);
      const std::int32_t next = std::exchange(likeliest[s], -1);
      if (follow) s = next;
    }
    std::reverse(order.begin() + path, order.end());
  }
  return order;
}

// With its rows scaled by D⁻¹, A is (I + L) + (I + U) + K, and about (I + L)(I + U). Only the
// diagonals D and K are computed: L and U are the entries of A below and above them. A product with
// (I + L)⁻¹ D⁻¹ A (I + U)⁻¹ then reads each entry just once (Eisenstat, 1981).
class Factors {
 public:
  // The share `lumped` of the fill-in goes to the diagonal. That makes the factors far better for
  // smooth vectors, but can make them unstable where the chain drifts.
  template <class Real>
  Factors(const Rows<Real>& rows, Span<const Index> which, double rate, double lumped)
      : count_(which.size), inverses_(count_), rests_(count_), steps_(entries(rows, which) + 2) {
    const std::vector<std::int32_t> order = elimination_order(rows, which);
    std::vector<std::int32_t> rank(order.size());
    for (Index s = 0; s < count_; ++s) rank[order[s]] = static_cast<std::int32_t>(s);
    struct UpperRow {
      const Step *first, *stop;
      double sum;
    };
    const Buffer<UpperRow> upper_rows(count_);
    // L grows from the front and U from the back, which is the order in which each is solved.
    Step *lower = steps_.get(), *const last = lower + entries(rows, which) + 1, *upper = last;
    for (const std::int32_t s : order) {
      rows.prefetch_after(rank[s], count_, [&](Index i) { return which[order[i]]; });
      Step *const own_lower = lower, *const own_upper = upper;
      double diagonal = 1, fill = 0, returning = 0, sum = 0;
      rows.each_entry(which[s], [&, place = rank[s]](Index to, Real chance) {
        for (Step* step : {lower, upper})
          *step = {s, static_cast<std::int32_t>(to), -rate * chance};
        lower += (chance > 0) & (rank[to] < place);
        upper -= (chance > 0) & (rank[to] > place);
        if (to == s) diagonal -= rate * chance;
      });
      for (const Step* step = own_lower; step < lower; ++step) {
        const UpperRow& earlier = upper_rows[step->from];
        fill += step->value * earlier.sum;
        if (earlier.stop - earlier.first > kLongest) continue;
        for (const Step* back = earlier.first; back < earlier.stop; ++back) {
          if (back->from == s) returning += step->value * back->value;
        }
      }
      const double pivot = diagonal - returning - lumped * (fill - returning);
      const double inverse = inverses_[s] = 1 / std::max(pivot, 1 - rate);
      rests_[s] = diagonal * inverse - 2;
      for (Step* step = own_lower; step < lower; ++step) step->value *= inverse;
      for (Step* step = own_upper; step > upper; --step) sum += step->value *= inverse;
      upper_rows[s] = {upper + 1, own_upper + 1, sum};
      if (rank[s] % 4096 == 0) poll_for_interrupt();
    }
    lower_ = interleaved({steps_.get(), lower - steps_.get(), true}, rank);
    upper_ = interleaved({upper + 1, last - upper, true}, rank);
  }

  // v ← (I + L)⁻¹ D⁻¹ v, which turns a residual into that of the preconditioned system.
  void enter(double* v) const {
    for (Index s = 0; s < count_; ++s) v[s] *= inverses_[s];
    substitute(lower_, v);
  }

  // The inverse of `enter`.
  void leave(const double* v, double* out) const {
    std::copy_n(v, count_, out);
    for (Index k = 0; k < lower_.size; ++k)
      out[lower_[k].to] += lower_[k].value * v[lower_[k].from];
    for (Index s = 0; s < count_; ++s) out[s] /= inverses_[s];
  }

  // y = (I + U)⁻¹ v, and out = (I + L)⁻¹ D⁻¹ A y.
  void apply(const double* v, double* y, double* out) const {
    std::copy_n(v, count_, y);
    substitute(upper_, y);
    for (Index s = 0; s < count_; ++s) out[s] = v[s] + rests_[s] * y[s];
    substitute(lower_, out);
    for (Index s = 0; s < count_; ++s) out[s] += y[s];
  }

 private:
  // A longer row is not searched, which keeps the cost in proportion to the entries.
  static constexpr Index kLongest = 32;

  // One step of a substitution. A list of them needs no branch at the end of each row.
  struct Step {
    std::int32_t to, from;
    double value;
  };

  template <class Real>
  static Index entries(const Rows<Real>& rows, Span<const Index> which) {
    Index total = 0;
    for (Index s = 0; s < which.size; ++s) total += rows.length(which[s]);
    return total;
  }

  static void substitute(Span<Step> steps, double* v) {
    for (Index k = 0; k < steps.size; ++k) v[steps[k].to] -= steps[k].value * v[steps[k].from];
  }

  // Brings together the steps that do not wait for each other, so that the processor overlaps them.
  static Span<Step> interleaved(Span<Step> steps, std::vector<std::int32_t>& depth) {
    std::fill(depth.begin(), depth.end(), 0);
    std::vector<Index> starts(depth.size() + 1);
    const std::vector<Step> given(steps.data, steps.data + steps.size);
    for (const Step& step : given) {
      depth[step.to] = std::max(depth[step.to], depth[step.from] + 1);
      ++starts[depth[step.from] + 1];
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (const Step& step : given) steps[starts[depth[step.from]]++] = step;
    return steps;
  }

  Index count_;
  Buffer<double> inverses_, rests_;  // D⁻¹ and K.
  Buffer<Step> steps_;
  Span<Step> lower_, upper_;
};

}  // namespace hjax
