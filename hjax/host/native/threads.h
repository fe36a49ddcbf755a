// Shares a loop among cores, and lets Ctrl-C end it. OpenMP would hang after fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

#include "base.h"

namespace hjax {

// Throws if the user has asked to stop. The bindings define it; only the calling thread calls it.
void poll_for_interrupt();

inline std::atomic<int> thread_count{1};

// Pieces of work, which every thread takes until none is left.
class Job {
 public:
  Job(Index pieces, std::function<void(Index)> run) : pieces_(pieces), run_(std::move(run)) {}

  void help() noexcept {
    try {
      while (take()) {
      }
    } catch (...) {
      if (!failed_.exchange(true)) failure_ = std::current_exception();
      cancel();
    }
  }

  bool take() {
    const Index piece = next_++;
    if (piece < pieces_) run_(piece);
    return piece < pieces_;
  }

  void cancel() { next_ = pieces_; }

  void rethrow() const {
    if (failed_) std::rethrow_exception(failure_);
  }

 private:
  const Index pieces_;
  const std::function<void(Index)> run_;
  std::atomic<Index> next_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr failure_;
};

// Its threads are never joined, and it is never destroyed, so it still works while Python exits.
class Pool {
 public:
  static Pool& get() { return *current(); }

  // A child of fork has none of the threads, and their locks may be held.
  static void forget() { current() = new Pool; }

  // A caller that finds the pool busy with another's job does all the work itself.
  void run(Job& job) {
    const Offer offer(*this, job);
    while (job.take()) poll_for_interrupt();
  }

 private:
  struct Offer {
    Offer(Pool& to, Job& what) : pool(to), job(what), open(!to.busy_.exchange(true)) {
      if (open) pool.announce(job);
    }
    ~Offer() {
      if (!open) return;
      job.cancel();
      pool.job_ = nullptr;
      while (pool.visitors_) std::this_thread::yield();
      pool.busy_ = false;
    }
    Pool& pool;
    Job& job;
    const bool open;
  };

  static Pool*& current() {
    static Pool* pool = new Pool;
    return pool;
  }

  void announce(Job& job) noexcept {
    try {
      for (; workers_ + 1 < thread_count; ++workers_) std::thread(&Pool::serve, this).detach();
    } catch (const std::exception&) {
      // The system has no thread to spare, and those that there are will do.
    }
    job_ = &job;
    ++announced_;
    if (sleepers_) {
      const std::lock_guard<std::mutex> lock(mutex_);
      wake_.notify_all();
    }
  }

  void serve() {
    for (std::uint64_t seen = 0;;) {
      await_other_than(seen);
      seen = announced_;
      ++visitors_;
      if (Job* job = job_) job->help();
      --visitors_;
    }
  }

  // The next job of a solve comes sooner than a thread wakes, so a worker first stays awake.
  void await_other_than(std::uint64_t seen) {
    const auto bedtime = std::chrono::steady_clock::now() + std::chrono::microseconds(300);
    while (announced_ == seen && std::chrono::steady_clock::now() < bedtime) {
      std::this_thread::yield();
    }
    if (announced_ != seen) return;
    std::unique_lock<std::mutex> lock(mutex_);
    ++sleepers_;
    wake_.wait(lock, [&] { return announced_ != seen; });
    --sleepers_;
  }

  std::atomic<Job*> job_{nullptr};
  std::atomic<std::uint64_t> announced_{0};
  std::atomic<int> visitors_{0}, sleepers_{0};
  std::atomic<bool> busy_{false};
  int workers_ = 0;
  std::mutex mutex_;
  std::condition_variable wake_;
};

// Calls `run(piece)` for each piece.
template <class Run>
void each_piece(Index pieces, const Run& run) {
  const auto quickly = [&](Index piece) { vectorised([&] { run(piece); }); };
  if (pieces < 2 || thread_count < 2) {
    for (Index piece = 0; piece < pieces; ++piece) {
      quickly(piece);
      poll_for_interrupt();
    }
    return;
  }
  Job job(pieces, std::cref(quickly));
  Pool::get().run(job);
  job.rethrow();
}

// Calls `run(first, stop)` on ranges that cover `count` items, which read `work` numbers in all.
// The ranges do not depend on the number of threads.
template <class Run>
void each_range(Index count, Index work, const Run& run) {
  constexpr Index kPiece = 1 << 14, kLargePiece = 1 << 18;
  // A thread can take long to answer, so small jobs do without.
  const Index wanted =
      work < 16 * kPiece ? 1 : std::max(std::min<Index>(work / kPiece, 16), work / kLargePiece);
  const Index size = 1 + count / std::max<Index>(wanted, 1);
  each_piece((count + size - 1) / size,
             [&](Index piece) { run(piece * size, std::min(count, (piece + 1) * size)); });
}

}  // namespace hjax
