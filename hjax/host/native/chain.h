// Solves x = b + rate·P x for the rows P of one policy, always in double precision.
#pragma once

#include <cmath>
#include <utility>
#include <vector>

#include "rows.h"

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

  void check(Index x_size, Index residual_size) const {
    require(which.size == rows.width && x_size == rows.width && residual_size == rows.width,
            "a vector has the wrong size");
    check_indices(which, rows.count);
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

// Adds terms of the series to x, and keeps its residual. It stops at `target`, after `budget`
// products, or once it would need more than `patience` further ones. Returns the products, and the
// norm of the residual.
template <class Real>
std::pair<Index, double> series(const Chain<Real>& chain, Span<double> x, Span<double> residual,
                                double target, Index budget, double patience) {
  chain.check(x.size, residual.size);
  const Buffer<double> spare(x.size);
  double *term = residual.data, *next = spare.get(), before = INFINITY;
  for (Index products = 0;; products += 2) {
    const auto [constant, size] = chain.split(term);
    const double summed = chain.closed ? constant / (1 - chain.rate) : 0;
    if (constant != 0) {
      for (Index s = 0; s < x.size; ++s) {
        x[s] += summed;
        term[s] -= constant;
      }
    }
    bool slow = false;
    if (products % 4 == 0) {
      slow = products >= 8 && !(size * std::pow(size / before, patience / 4) <= target);
      before = size;
    }
    if (!(size > target) || products >= budget || (slow && patience < budget)) {
      return {products, size};
    }
    for (int half = 0; half < 2; ++half) {
      chain.each_image(term, [x, term, next](Index s, double image) {
        x[s] += term[s];
        next[s] = image;
      });
      std::swap(term, next);
    }
  }
}

// The incomplete factors L U of I − rate·P, with no fill-in. They exist since that is an M-matrix.
class Factors {
 public:
  template <class Real>
  explicit Factors(const Chain<Real>& chain)
      : order_(elimination_order(chain)),
        count_(chain.which.size),
        starts_(count_ + 1),
        uppers_(count_),
        inverses_(count_),
        columns_(entries(chain)),
        values_(entries(chain)) {
    std::vector<std::int32_t> rank(order_.size());
    for (Index i = 0; i < count_; ++i) rank[order_[i]] = static_cast<std::int32_t>(i);
    std::vector<Index> place(order_.size(), -1);
    std::vector<std::pair<std::int32_t, double>> row;
    starts_[0] = 0;
    for (Index i = 0; i < count_; ++i) {
      double pivot = 1;
      row.clear();
      chain.rows.each_entry(chain.which[order_[i]], [&](Index to, Real chance) {
        if (to == order_[i]) {
          pivot -= chain.rate * chance;
        } else if (chance > 0) {
          row.emplace_back(rank[to], -chain.rate * chance);
        }
      });
      if (!std::is_sorted(row.begin(), row.end())) std::sort(row.begin(), row.end());
      Index k = uppers_[i] = starts_[i];
      for (const auto& [later, value] : row) {
        columns_[k] = order_[later];
        values_[k] = value;
        place[order_[later]] = k++;
        if (later < i) uppers_[i] = k;
      }
      starts_[i + 1] = k;
      pivot -= eliminate(i, rank, place);
      inverses_[i] = 1 / std::max(pivot, 1 - chain.rate);
      for (k = uppers_[i]; k < starts_[i + 1]; ++k) values_[k] *= inverses_[i];
      if (i % 4096 == 0) poll_for_interrupt();
    }
  }

  // y = (L U)⁻¹ b
  void solve(const double* b, double* y) const {
    for (Index i = 0; i < count_; ++i) {
      double sum = b[order_[i]];
      for (Index k = starts_[i]; k < uppers_[i]; ++k) sum -= values_[k] * y[columns_[k]];
      y[order_[i]] = sum * inverses_[i];
    }
    for (Index i = count_; i--;) {
      double sum = y[order_[i]];
      for (Index k = starts_[i + 1]; k-- > uppers_[i];) sum -= values_[k] * y[columns_[k]];
      y[order_[i]] = sum;
    }
  }

 private:
  // Longer rows update no other, which keeps the cost in proportion to the entries.
  static constexpr Index kLongest = 32;

  template <class Real>
  static Index entries(const Chain<Real>& chain) {
    Index total = 0;
    for (Index s = 0; s < chain.which.size; ++s) total += chain.rows.length(chain.which[s]);
    return total;
  }

  // Where states mostly have one successor, it comes before them: the factors of a chain in
  // topological order are exact. Otherwise the model's own order tends to keep neighbours together.
  template <class Real>
  static std::vector<std::int32_t> elimination_order(const Chain<Real>& chain) {
    const auto count = static_cast<std::int32_t>(chain.which.size);
    std::vector<std::int32_t> likeliest(count), order;
    double along = 0, moving = 0;
    for (std::int32_t s = 0; s < count; ++s) {
      Real most = 0;
      likeliest[s] = s;
      chain.rows.each_entry(chain.which[s], [&](Index to, Real chance) {
        moving += to == s ? 0 : chance;
        if (to == s || !(chance > most)) return;
        most = chance;
        likeliest[s] = static_cast<std::int32_t>(to);
      });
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

  // Takes the earlier rows off row i, where it has entries. Returns what its pivot loses.
  double eliminate(Index i, const std::vector<std::int32_t>& rank,
                   const std::vector<Index>& place) {
    double lost = 0;
    for (Index k = starts_[i]; k < uppers_[i]; ++k) {
      const Index earlier = rank[columns_[k]];
      if (starts_[earlier + 1] - uppers_[earlier] > kLongest) continue;
      for (Index j = uppers_[earlier]; j < starts_[earlier + 1]; ++j) {
        if (columns_[j] == order_[i]) {
          lost += values_[k] * values_[j];
        } else if (place[columns_[j]] >= starts_[i]) {
          values_[place[columns_[j]]] -= values_[k] * values_[j];
        }
      }
    }
    return lost;
  }

  std::vector<std::int32_t> order_;
  Index count_;
  Buffer<Index> starts_, uppers_;  // Of each row, and of its part in U.
  Buffer<double> inverses_;        // Of the diagonal of L. That of U is 1.
  Buffer<std::int32_t> columns_;
  Buffer<double> values_;
};

inline double inner(const Vector& a, const Vector& b) {
  double sum = 0;
  vectorised([&] { sum = run_product(a.data(), b.data(), static_cast<Index>(a.size())); });
  return sum;
}

// Van der Vorst's BiCGSTAB from x = 0, with the incomplete factors on the right. It may break down
// or diverge, so the caller checks x. Returns the products, and counts a use of the factors as one.
template <class Real>
Index krylov(const Chain<Real>& chain, Span<double> x, Span<const double> b, double target,
             Index budget) {
  chain.check(x.size, b.size);
  const Index count = x.size;
  const Factors factors(chain);
  double scale = 0;  // Keeps the inner products within range.
  for (Index s = 0; s < count; ++s) scale = std::max(scale, std::abs(b[s]));
  Vector residual(count), shadow(count), y(count), image(count), turned(count);
  for (Index s = 0; s < count; ++s) {
    x[s] = 0;
    residual[s] = b[s] / scale;
    // The residual alone is soon orthogonal to later ones if it has few non-zeros.
    shadow[s] = residual[s] + static_cast<double>((s * 40503 + 1) % 251 - 100) / 2e4;
  }
  Vector direction = residual;
  Index products = 0;
  const auto apply = [&](const Vector& v, Vector& out) {
    factors.solve(v.data(), y.data());
    chain.each_image(y.data(), [from = y.data(), to = out.data()](Index s, double moved) {
      to[s] = from[s] - moved;
    });
    products += 2;
  };
  // Returns whether to go on.
  const auto advance = [&](double length, const Vector& change) {
    if (!std::isfinite(length)) return false;
    vectorised([&, step = length * scale] {
      for (Index s = 0; s < count; ++s) x[s] += step * y[s];
      for (Index s = 0; s < count; ++s) residual[s] -= length * change[s];
    });
    return chain.split(residual.data()).second * scale > target;
  };
  for (double rho = inner(shadow, residual); products < budget;) {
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
  return products;
}

}  // namespace hjax
