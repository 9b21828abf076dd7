// Working memory. Each thread takes it from a block of its own, as a small problem would
// otherwise spend longer in malloc than on its arithmetic.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <limits>
#include <memory>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxols {

using Index = std::int64_t;

constexpr std::size_t kHugePage = 2 << 20;

// For large memory that is about to be written, whose page faults would cost as much as the fit.
inline void PreferHugePages([[maybe_unused]] void* memory, [[maybe_unused]] std::size_t bytes) {
#ifdef __linux__
  if (bytes >= 2 * kHugePage && std::align(kHugePage, kHugePage, memory, bytes)) {
    madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
  }
#endif
}

// Whatever a thread allocates while a `Scratch` lives is released with it.
class Scratch {
 public:
  Scratch() : stack_(OwnStack()), used_(stack_.used), spilled_(stack_.spilled.size()) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() {
    stack_.used = used_;
    stack_.spilled.resize(spilled_);
  }

  static void* Take(std::size_t bytes) {
    Stack& stack = OwnStack();
    if (bytes >= kBlock - stack.used) return stack.spilled.emplace_back(Reserve(bytes)).get();
    if (!stack.block) stack.block = Reserve(kBlock);
    char* start = stack.block.get() + stack.used;
    stack.used += (bytes + kLine - 1) / kLine * kLine;
    return start;
  }

 private:
#ifdef JAXOLS_SANITIZE
  static constexpr std::size_t kBlock = 0;  // so that the sanitizer sees each array's ends
#else
  static constexpr std::size_t kBlock = 32 << 20;
#endif
  static constexpr std::size_t kLine = 64;

  struct Free {
    void operator()(char* memory) const { std::free(memory); }
  };
  using Memory = std::unique_ptr<char, Free>;
  struct Stack {
    Memory block;
    std::size_t used = 0;
    std::vector<Memory> spilled;
  };

  static Stack& OwnStack() {
    thread_local Stack stack;
    return stack;
  }

  static Memory Reserve(std::size_t bytes) {
    const bool huge = bytes >= 2 * kHugePage;
    void* memory = nullptr;
    if (posix_memalign(&memory, huge ? kHugePage : kLine, bytes ? bytes : 1)) {
      throw std::bad_alloc();
    }
    PreferHugePages(memory, bytes);
    return Memory(static_cast<char*>(memory));
  }

  Stack& stack_;
  const std::size_t used_, spilled_;
};

// Uninitialized room for `rows * columns` values.
template <typename T>
T* Allocate(Index rows, Index columns = 1) {
  Index count, bytes;
  if (__builtin_mul_overflow(rows, columns, &count) ||
      __builtin_mul_overflow(count, Index{sizeof(T)}, &bytes)) {
    throw std::bad_alloc();
  }
  return static_cast<T*>(Scratch::Take(bytes));
}

}  // namespace jaxols
