// The bindings. hjax/host/plain.py says what each function does, and has the same signatures.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>

#include <optional>

#include "chain.h"
#include "lookahead.h"
#include "store.h"

namespace nb = nanobind;

namespace hjax {
namespace {

using Clock = std::chrono::steady_clock;
template <class T>
using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class T>
using Maybe = std::optional<Array<T>>;
using AnyArray = nb::ndarray<nb::ro, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Indices = Array<const Index>;

template <class T>
Span<T> span(const Array<T>& array) {
  require(reinterpret_cast<std::uintptr_t>(array.data()) % alignof(T) == 0, "one is not aligned");
  return {array.data(), static_cast<Index>(array.size()), true};
}

template <class T>
Span<T> span(const Maybe<T>& array) {
  return array ? span(*array) : Span<T>{};
}

Bytes bytes(const AnyArray& array) {
  return {static_cast<const unsigned char*>(array.data()), static_cast<Index>(array.size()),
          static_cast<Index>(array.itemsize())};
}

// Python is left free for other threads while this lives.
class Released {
 public:
  Released() {
    next_poll_ = Clock::now() + kPollEvery;
    state_ = PyEval_SaveThread();
  }
  ~Released() noexcept(false) { reacquire(); }

  static void poll() {
    if (Clock::now() < next_poll_) return;
    reacquire();
    PyThreadState* const own = state_;  // A signal's handler may call a kernel too.
    std::optional<nb::python_error> error;
    if (PyErr_CheckSignals()) error.emplace();
    state_ = own;
    next_poll_ = Clock::now() + kPollEvery;
    PyEval_SaveThread();
    if (error) throw std::move(*error);
  }

 private:
  static constexpr std::chrono::milliseconds kPollEvery{100};

  // As Python exits, it ends a daemon thread here by unwinding it, which would abort the process.
  static void reacquire() {
    struct Parked {
      bool ending = true;
      ~Parked() {
        while (ending) std::this_thread::sleep_for(std::chrono::hours(1));
      }
    } parked;
    PyEval_RestoreThread(state_);
    parked.ending = false;
  }

  static inline thread_local PyThreadState* state_ = nullptr;
  static inline thread_local Clock::time_point next_poll_;
};

// A checked view, with the arrays that it looks at.
template <class View>
struct Held {
  View view;
  std::vector<nb::ndarray<nb::ro>> arrays;

  template <class T>
  void hold(const Array<T>& array) {
    arrays.emplace_back(array);
  }
  template <class T>
  void hold(const Maybe<T>& array) {
    if (array) hold(*array);
  }
};

template <class Make>
auto released(const Make& make) {
  const Released free;
  return make();
}

// Never converts: an output would be lost, and a large input copied.
auto exact(const char* name) { return nb::arg(name).noconvert(); }
auto maybe(const char* name) { return nb::arg(name).noconvert().none(); }

template <class Int>
void bind_for_indices(nb::module_& m) {
  m.def(
      "list_pairs",
      [](Array<const Int> states, Array<const Int> actions, Array<Index> starts,
         Array<std::int32_t> copy) {
        const Released free;
        return list_pairs(span(states), span(actions), span(starts), span(copy));
      },
      exact("states"), exact("actions"), exact("starts"), exact("copy"));
  m.def(
      "distinct_rows",
      [](Array<const Int> offsets, std::optional<AnyArray> columns, AnyArray chances,
         Maybe<const Index> which, Array<std::int32_t> numbers, Array<Index> firsts) {
        const Released free;
        return distinct_rows(span(offsets), columns ? bytes(*columns) : Bytes{}, bytes(chances),
                             span(which), span(numbers), span(firsts));
      },
      exact("offsets"), maybe("columns"), exact("chances"), maybe("which"), exact("numbers"),
      exact("firsts"));
  m.def(
      "copy_columns",
      [](Array<const Int> columns, Indices sources, Indices places, Array<std::int32_t> out,
         Index width) {
        const Released free;
        return copy_columns(span(columns), span(sources), span(places), span(out), width);
      },
      exact("columns"), exact("sources"), exact("places"), exact("out"), nb::arg("width"));
}

template <class Given, class Real>
void bind_copy_chances(nb::module_& m) {
  m.def(
      "copy_chances",
      [](Array<const Given> chances, Indices sources, Indices places, Array<Real> out,
         Array<double> misses, double rounded, double tolerance) {
        const Released free;
        copy_chances(span(chances), span(sources), span(places), span(out), span(misses), rounded,
                     tolerance);
      },
      exact("chances"), exact("sources"), exact("places"), exact("out"), exact("misses"),
      nb::arg("rounded"), nb::arg("tolerance"));
}

template <class Real, class Value>
void bind_product(nb::module_& m) {
  m.def(
      "product",
      [](const Held<Rows<Real>>& rows, Maybe<const Index> which, Array<const Value> v,
         Array<Value> out) {
        const Released free;
        product(rows.view, span(which), span(v), span(out));
      },
      nb::arg("rows"), maybe("which"), exact("v"), exact("out"));
}

template <class Real>
void bind_for_floats(nb::module_& m, const std::string& bits) {
  using HeldRows = Held<Rows<Real>>;
  using HeldPairs = Held<Pairs<Real>>;
  using HeldChain = Held<Chain<Real>>;
  nb::class_<HeldRows>(m, ("Rows" + bits).c_str());
  nb::class_<HeldPairs>(m, ("Pairs" + bits).c_str());
  nb::class_<HeldChain>(m, ("Chain" + bits).c_str());
  m.def(
      "checked_rows",
      [](Indices offsets, Maybe<const std::int32_t> columns, Array<const Real> chances,
         Index width) {
        const auto make = [&] {
          return Rows<Real>(span(offsets), span(columns), span(chances), width);
        };
        HeldRows held{released(make), {}};
        held.hold(offsets);
        held.hold(columns);
        held.hold(chances);
        return held;
      },
      exact("offsets"), maybe("columns"), exact("chances"), nb::arg("width"));
  m.def(
      "checked_pairs",
      [](const HeldRows& rows, Indices starts, Maybe<const std::int32_t> row,
         Array<const Real> rewards) {
        const auto make = [&] {
          return Pairs<Real>(rows.view, span(starts), span(row), span(rewards));
        };
        HeldPairs held{released(make), rows.arrays};
        held.hold(starts);
        held.hold(row);
        held.hold(rewards);
        return held;
      },
      nb::arg("rows"), exact("starts"), maybe("row"), exact("rewards"));
  m.def(
      "greedy",
      [](const HeldPairs& pairs, Array<const Real> v, double discount, Array<Index> chosen,
         Array<Real> best) {
        const Released free;
        greedy(pairs.view, span(v), static_cast<Real>(discount), span(chosen), span(best));
      },
      nb::arg("pairs"), exact("v"), nb::arg("discount"), exact("chosen"), exact("best"));
  m.def(
      "relax",
      [](const HeldPairs& pairs, Array<Real> v, double discount, Array<const Real> bonus,
         Index sweeps) {
        const Released free;
        relax(pairs.view, span(v), static_cast<Real>(discount), span(bonus), sweeps);
      },
      nb::arg("pairs"), exact("v"), nb::arg("discount"), exact("bonus"), nb::arg("sweeps"));
  m.def(
      "checked_chain",
      [](const HeldRows& rows, Indices which, double rate, bool closed) {
        const auto make = [&] { return Chain<Real>(rows.view, span(which), rate, closed); };
        HeldChain held{released(make), rows.arrays};
        held.hold(which);
        return held;
      },
      nb::arg("rows"), exact("which"), nb::arg("rate"), nb::arg("closed"));
  m.def(
      "series",
      [](const HeldChain& chain, Array<double> x, Array<double> residual, double target,
         Index budget, double patience) {
        const Released free;
        return series(chain.view, span(x), span(residual), target, budget, patience);
      },
      nb::arg("chain"), exact("x"), exact("residual"), nb::arg("target"), nb::arg("budget"),
      nb::arg("patience"));
  m.def(
      "krylov",
      [](const HeldChain& chain, Array<double> x, Array<const double> b, double target,
         Index budget, std::optional<double> lumped) {
        const Released free;
        return krylov(chain.view, span(x), span(b), target, budget, lumped);
      },
      nb::arg("chain"), exact("x"), exact("b"), nb::arg("target"), nb::arg("budget"),
      nb::arg("lumped").none());
  bind_product<Real, double>(m);
  bind_copy_chances<float, Real>(m);
  bind_copy_chances<double, Real>(m);
}

}  // namespace

void poll_for_interrupt() { Released::poll(); }

}  // namespace hjax

NB_MODULE(_hjax_native, m) {
  using namespace hjax;
  nb::set_leak_warnings(false);  // A daemon thread may hold a model as Python exits.
  m.attr("SOURCES") = HJAX_SOURCES;
  m.def("set_threads", [](int count) { thread_count = count; });
  m.def("forget_threads", &Pool::forget);
  bind_for_indices<std::int64_t>(m);
  bind_for_indices<std::int32_t>(m);
  bind_for_floats<double>(m, "64");
  bind_for_floats<float>(m, "32");
  bind_product<float, float>(m);
}
