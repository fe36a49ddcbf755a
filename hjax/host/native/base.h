// What all kernels use: views of arrays, checks, and the choice of vector instructions.
#pragma once

#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string>

namespace hjax {

using Index = std::int64_t;

// A vector that belongs to the caller. An optional one that is absent has no data.
template <class T>
struct Span {
  T* data = nullptr;
  Index size = 0;
  bool given = false;

  T& operator[](Index i) const { return data[i]; }
};

// Memory that is not cleared, since every kernel writes before it reads.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size) : data_(new T[static_cast<std::size_t>(size)]) {}
  T& operator[](Index i) const { return data_.get()[i]; }
  T* get() const { return data_.get(); }

 private:
  std::unique_ptr<T[]> data_;
};

// Keeps the larger value with its place, and the earlier of two equal ones. It has no branch, which
// the processor could not foresee.
template <class Real>
void keep_larger(Real& most, Index& place, Real value, Index at) {
  place ^= (place ^ at) & -static_cast<Index>(value > most);
  most = value > most ? value : most;
}

inline void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#endif
}

// Becomes a ValueError.
inline void require(bool holds, const char* rule) {
  if (!holds) throw std::invalid_argument(std::string("the model's arrays are damaged: ") + rule);
}

// Runs `body`, compiled for the widest vectors that this processor has. No kernel reorders or
// fuses its arithmetic for them, so all processors give the same bits.
#if defined(__x86_64__) && defined(__GNUC__) && !defined(_MSC_VER) && !defined(HJAX_BASELINE)
template <class Body>
__attribute__((target("avx2"), flatten)) void with_avx2(const Body& body) {
  body();
}

template <class Body>
void vectorised(const Body& body) {
  static const bool available = __builtin_cpu_supports("avx2");
  available ? with_avx2(body) : body();
}
#else
template <class Body>
void vectorised(const Body& body) {
  body();
}
#endif

}  // namespace hjax
