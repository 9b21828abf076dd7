// Loops on XLA's thread pool.
//
// The caller takes work too, and waits only for work that has started, so a busy pool cannot
// deadlock it. A helper that starts late finds nothing left. Callers cut their work by its shape
// alone, so that no result depends on the number of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>

#include "scratch.h"

namespace jaxols {

struct Pool {
  // The cores that this call leaves unused. Loops nest, and more threads than cores would only
  // evict each other's blocks from the cache. A late helper may outlive the call.
  std::shared_ptr<std::atomic<Index>> idle;
  std::function<void(std::function<void()>)> schedule;
};

// Lends a pool to the loops that this thread starts.
class UsePool {
 public:
  explicit UsePool(const Pool* pool) : previous_(std::exchange(current, pool)) {}
  UsePool(const UsePool&) = delete;
  ~UsePool() { current = previous_; }
  static inline thread_local const Pool* current = nullptr;

 private:
  const Pool* previous_;
};

class SharedLoop {
 public:
  SharedLoop(Index count, Index grain, std::function<void(Index)> body)
      : count_(count), grain_(grain), body_(std::move(body)), pool_(UsePool::current) {}

  void Work() {
    for (Index start; (start = next_.fetch_add(grain_)) < count_;) {
      const Index end = std::min(start + grain_, count_);
      Run(start, end);
      if ((done_ += end - start) == count_) {
        const std::lock_guard lock(mutex_);
        finished_.notify_one();
      }
    }
  }

  void Wait() {
    // The last piece is usually moments from done, and sleeping costs more than that.
    for (int turn = 0; turn < 500 && done_ < count_; ++turn) std::this_thread::yield();
    std::unique_lock lock(mutex_);
    finished_.wait(lock, [this] { return done_ == count_; });
    if (error_) std::rethrow_exception(error_);
  }

 private:
  void Run(Index start, Index end) {
    const UsePool use(pool_);
    try {
      for (Index i = start; i < end && !failed_; ++i) body_(i);
    } catch (...) {
      if (!failed_.exchange(true)) error_ = std::current_exception();
    }
  }

  const Index count_, grain_;
  const std::function<void(Index)> body_;
  const Pool* pool_;
  std::atomic<Index> next_{0}, done_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr error_;
  std::mutex mutex_;
  std::condition_variable finished_;
};

// In multiply-adds: the least work that repays waking a thread, and a turn at the shared counter.
constexpr double kWorthAThread = 4e6, kWorthATurn = 3e5;

inline void Share(Index count, double cost, std::function<void(Index)> body) {
  const Pool& pool = *UsePool::current;
  const Index grain = static_cast<Index>(kWorthATurn / cost) + 1;
  const auto loop = std::make_shared<SharedLoop>(count, grain, std::move(body));
  const double helpers = std::min((count - 1.0) / grain, count * cost / kWorthAThread);
  std::atomic<Index>& idle = *pool.idle;
  try {
    for (Index i = 1; i <= helpers && idle > 0; ++i) {
      --idle;
      pool.schedule([loop, counter = pool.idle] { loop->Work(), ++*counter; });
    }
  } catch (const std::bad_alloc&) {
    // Helpers that did start use the caller's memory, so it goes on with those.
  }
  loop->Work();
  ++idle;
  loop->Wait();
  --idle;
}

// `body(i)` for each i below `count`, which takes about `cost` multiply-adds.
template <typename Body>
void ForEach(Index count, double cost, const Body& body) {
  if (count > 1 && count * cost >= kWorthAThread && UsePool::current) {
    return Share(count, cost, std::cref(body));
  }
  for (Index i = 0; i < count; ++i) body(i);
}

// `body(start, end)` for consecutive ranges of `size`, where each index takes about `cost`.
template <typename Body>
void ForRanges(Index count, Index size, double cost, const Body& body) {
  ForEach((count + size - 1) / size, size * cost,
          [&](Index i) { body(i * size, std::min((i + 1) * size, count)); });
}

}  // namespace jaxols
