// Solves x = b + rate·P x for the rows P of one policy, always in double precision.
#pragma once

#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "factors.h"

namespace hjax {

using Vector = std::vector<double>;

// State s moves by row `which[s]`.
template <class Real>
struct Chain {
  Rows<Real> rows;
  Span<const Index> which;
  double rate;
  // Whether all rows sum to 1. A constant in the residual is then summed in closed form.
  bool closed;

  Chain(const Rows<Real>& matrix, Span<const Index> own, double factor, bool sums_to_one)
      : rows(matrix), which(own), rate(factor), closed(sums_to_one) {
    check(rows.width, rows.width);
    check_indices(which, rows.count);
  }

  void check(Index x_size, Index residual_size) const {
    require(x_size == which.size && residual_size == which.size, "a vector has the wrong size");
  }

  // Calls `use(s, (rate·P v)[s])` for every state.
  template <class Use>
  void each_image(const double* v, const Use& use) const {
    each_range(which.size, rows.work(which.size), [*this, v, use](Index first, Index stop) {
      for (Index s = first; s < stop; ++s) use(s, rate * rows.times(which[s], v));
    });
  }

  // The part of a residual that is summed in closed form, and the norm of the rest.
  std::pair<double, double> split(const double* residual) const {
    constexpr int kLanes = 8;
    double low[kLanes], high[kLanes];
    std::fill_n(low, kLanes, residual[0]);
    std::fill_n(high, kLanes, residual[0]);
    const auto see = [&](int lane, double value) {
      low[lane] = value < low[lane] ? value : low[lane];
      high[lane] = value > high[lane] ? value : high[lane];
    };
    vectorised([&] {
      Index s = 0;
      for (; s + kLanes <= which.size; s += kLanes) {
        for (int j = 0; j < kLanes; ++j) see(j, residual[s + j]);
      }
      for (; s < which.size; ++s) see(0, residual[s]);
    });
    const double least = *std::min_element(low, low + kLanes);
    const double most = *std::max_element(high, high + kLanes);
    if (!closed) return {0, std::max(most, -least)};
    return {least / 2 + most / 2, most / 2 - least / 2};
  }
};

// A copy of a chain's rows, side by side and padded to one length. Sweeps then read less memory,
// and need no branch at the end of each row.
template <class Real>
class Table {
 public:
  static constexpr Index kLongest = 8;

  Table(const Chain<Real>& chain, Index length)
      : count_(chain.which.size),
        length_(length),
        columns_(count_ * length),
        rates_(count_ * length) {
    each_range(count_, count_ * length, [&](Index first, Index stop) {
      for (Index s = first; s < stop; ++s) {
        chain.rows.prefetch_after(s, stop, [&](Index i) { return chain.which[i]; });
        Index k = s * length;
        const auto put = [&](Index to, double chance) {
          columns_[k] = static_cast<std::int32_t>(to);
          rates_[k++] = chain.rate * chance;
        };
        chain.rows.each_entry(chain.which[s], put);
        while (k < (s + 1) * length) put(s, 0);
      }
    });
  }

  // As in `Chain`, with the length known to the compiler.
  template <Index kLength = 1, class Use>
  void each_image(const double* v, const Use& use) const {
    if constexpr (kLength < kLongest) {
      if (length_ > kLength) return each_image<kLength + 1>(v, use);
    }
    each_range(count_, count_ * kLength,
               [=, to = columns_.get(), rates = rates_.get()](Index first, Index stop) {
                 for (Index s = first; s < stop; ++s) {
                   double sum = 0;
                   for (Index k = s * kLength; k < (s + 1) * kLength; ++k)
                     sum += rates[k] * v[to[k]];
                   use(s, sum);
                 }
               });
  }

 private:
  Index count_, length_;
  Buffer<std::int32_t> columns_;
  Buffer<double> rates_;
};

// Adds terms of the series to x, and keeps its residual. It stops at `target`, after `budget`
// products, or once it would need more than `patience` further ones. Returns the products, and the
// norm of the residual.
template <class Real>
std::pair<Index, double> series(const Chain<Real>& chain, Span<double> x, Span<double> residual,
                                double target, Index budget, double patience) {
  chain.check(x.size, residual.size);
  const Buffer<double> spare(x.size);
  std::optional<Table<Real>> table;
  Index longest = 1;
  for (Index s = 0; s < x.size && budget; ++s) {
    longest = std::max(longest, chain.rows.length(chain.which[s]));
  }
  if (budget && longest <= Table<Real>::kLongest) table.emplace(chain, longest);
  double *term = residual.data, *next = spare.get(), before = INFINITY;
  for (Index products = 0;; products += 4) {
    const auto [constant, size] = chain.split(term);
    const double summed = chain.closed ? constant / (1 - chain.rate) : 0;
    for (Index s = 0; s < x.size && constant != 0; ++s) {
      x[s] += summed;
      term[s] -= constant;
    }
    const bool slow = products >= 8 && !(size * std::pow(size / before, patience / 4) <= target);
    if (!(size > target) || products >= budget || (slow && patience < budget)) {
      return {products, size};
    }
    before = size;
    for (int quarter = 0; quarter < 4; ++quarter) {
      const auto add = [x, term, next](Index s, double image) {
        x[s] += term[s];
        next[s] = image;
      };
      table ? table->each_image(term, add) : chain.each_image(term, add);
      std::swap(term, next);
    }
  }
}

inline double inner(const Vector& a, const Vector& b) {
  return run_product(a.data(), b.data(), static_cast<Index>(a.size()));
}

// Van der Vorst's BiCGSTAB from x = 0, with `Factors` if it is told what is `lumped`. It may break
// down or diverge, so the caller checks x. Returns the products.
template <class Real>
Index krylov(const Chain<Real>& chain, Span<double> x, Span<const double> b, double target,
             Index budget, std::optional<double> lumped) {
  chain.check(x.size, b.size);
  const Index count = x.size;
  std::optional<Factors> factors;
  if (lumped) factors.emplace(chain.rows, chain.which, chain.rate, *lumped);
  double scale = 0;  // Keeps the inner products within range.
  for (Index s = 0; s < count; ++s) scale = std::max(scale, std::abs(b[s]));
  Vector residual(count), shadow(count), y(count), image(count), turned(count);
  for (Index s = 0; s < count; ++s) residual[s] = b[s] / scale;
  if (factors) factors->enter(residual.data());
  double square = inner(residual, residual), least = square, look_at = INFINITY;
  // The residual alone is soon orthogonal to later ones if it has few non-zeros.
  const double noise = std::sqrt(square / static_cast<double>(count)) / 1e4;
  for (Index s = 0; s < count; ++s) {
    x[s] = 0;
    shadow[s] = residual[s] + noise * (static_cast<int>((s * 40503 >> 5) & 255) - 100);
  }
  Vector direction = residual;
  constexpr Index kPatience = 128;
  Index products = 0, last_chance = kPatience;

  const auto apply = [&](const Vector& v, Vector& out) {
    ++products;
    if (factors) return factors->apply(v.data(), y.data(), out.data());
    y = v;
    chain.each_image(v.data(), [from = v.data(), to = out.data()](Index s, double moved) {
      to[s] = from[s] - moved;
    });
  };
  // Returns whether to go on. The true residual costs half a product, so it is looked at only
  // when the preconditioned one has fallen about far enough, and now and then.
  const auto advance = [&](double length, const Vector& change) {
    if (!std::isfinite(length)) return false;
    for (Index s = 0; s < count; ++s) x[s] += length * scale * y[s];
    for (Index s = 0; s < count; ++s) residual[s] -= length * change[s];
    square = inner(residual, residual);
    if (square < least) {
      least = square;
      last_chance = 2 * products + kPatience;
    }
    if (products > last_chance) return false;
    if (square > look_at && products % 16) return true;
    if (factors) factors->leave(residual.data(), y.data());
    const double excess = chain.split(factors ? y.data() : residual.data()).second * scale / target;
    look_at = 2 * square / (excess * excess);
    return excess > 1;
  };
  vectorised([&] {
    for (double rho = inner(shadow, residual); products < budget; poll_for_interrupt()) {
      apply(direction, image);
      const double alpha = rho / inner(shadow, image);
      if (!advance(alpha, image)) break;
      apply(residual, turned);
      const double omega = inner(turned, residual) / inner(turned, turned);
      if (!advance(omega, turned)) break;
      const double before = std::exchange(rho, inner(shadow, residual));
      const double beta = rho / before * alpha / omega;
      for (Index s = 0; s < count; ++s) {
        direction[s] = residual[s] + beta * (direction[s] - omega * image[s]);
      }
    }
  });
  return products;
}

}  // namespace hjax
