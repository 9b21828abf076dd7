// Order statistics down the columns of a matrix.
#pragma once

#include <functional>

#include "arrays.h"

namespace jaxols {

// The deepest rank that is found by keeping the running top.
constexpr Index kRunning = 48;

// The `depth`-th largest of the columns from `start` to `end`, several vectors at a time.
template <typename Real>
void RunningTop(const Part<const Real>& values, Index depth, Index start, Index end, Real* out) {
  constexpr Index kWidth = 4 * kLanes;
  double top[kRunning][kWidth], row[kWidth] = {};
  for (Index j = start; j < end; j += kWidth) {
    const Index width = std::min(kWidth, end - j);
    for (Index d = 0; d < depth; ++d) std::fill_n(top[d], kWidth, -HUGE_VAL);
    for (Index i = 0; i < values.rows; ++i) {
      Convert(values[i] + j, width, row);
      Vec falling[4] = {At(row), At(row + kLanes), At(row + 2 * kLanes), At(row + 3 * kLanes)};
      for (Index d = 0; d < depth; ++d) {
#pragma GCC unroll 4
        for (Index v = 0; v < 4; ++v) {
          const Vec held = At(top[d] + v * kLanes);
          At(top[d] + v * kLanes) = held < falling[v] ? falling[v] : held;
          falling[v] = held < falling[v] ? held : falling[v];
        }
      }
    }
    Convert(top[depth - 1], width, out + j);
  }
}

template <typename Real>
void Select(const Part<const Real>& values, Index depth, Index start, Index end, Real* out) {
  const Scratch scratch;
  Real* column = Allocate<Real>(values.rows);
  for (Index j = start; j < end; ++j) {
    for (Index i = 0; i < values.rows; ++i) {
      column[i] = std::isnan(values[i][j]) ? -std::numeric_limits<Real>::infinity() : values[i][j];
    }
    std::nth_element(column, column + depth - 1, column + values.rows, std::greater<>());
    out[j] = column[depth - 1];
  }
}

template <typename Real>
void KthLargest(const Part<const Real>& values, Index depth, Real* out) {
  depth = std::clamp<Index>(depth, 1, values.rows);
  ForRanges(values.columns, 64, 4.0 * values.rows * std::min(depth, kRunning),
            [&](Index start, Index end) {
              (depth <= kRunning && end - start > 1 ? RunningTop<Real>
                                                    : Select<Real>)(values, depth, start, end, out);
            });
}

}  // namespace jaxols
