// The diagonal of N, the projector off X's range, as `leverage.py` finds it.
#pragma once

#include "design.h"

namespace jaxols {

struct NullDiagonal {
  double* values;  // exactly zero where the leverage is one
  Index* rows;     // those whose values come from whole columns of N
  Index count;
};

// Below this, one minus a tall design's leverage has too few digits.
inline double CancellationFloor(const Design& design) {
  const Tolerances& t = design.tolerances;
  return std::clamp(design.inverse.error / t.accuracy, 4 * std::sqrt(t.epsilon / t.accuracy), 0.5);
}

// `visit(rows, E)` on blocks of `rows`, where E holds the unit vector of each.
template <typename Visit>
void ForUnitVectors(const Design& design, const Index* rows, Index count, const Visit& visit) {
  const Matrix& M = design.inverse.plain.M;
  const Index size = std::clamp<Index>(M.columns / 8, 4, 64);  // a fraction of X's memory
  ForRanges(count, size, 4.0 * M.rows * M.columns, [&](Index start, Index end) {
    const Scratch scratch;
    const Matrix E = Zeros(end - start, design.n);
    for (Index r = 0; r < E.rows; ++r) E[r][rows[start + r]] = 1;
    visit(rows + start, E);
  });
}

// The lengths of the penalized columns, from their parts on and off the span.
inline double* PenalizedNorms(const Design& design) {
  const Matrix& M = design.inverse.plain.M;
  double* norms = design.wide ? RowNorms(M) : ColumnNorms(M);
  for (Index i = 0; i < design.along.rows; ++i) {
    for (Index j = 0; j < design.along.columns; ++j) {
      norms[j] = std::hypot(norms[j], design.along[i][j]);
    }
  }
  return norms;
}

// How far the column of N at the unit vector `e` moves with X's columns, per relative change.
inline double NullSensitivity(const Design& design, const Matrix& e, const double* norms) {
  const Scratch scratch;
  const auto [penalized, free] = design.RoughSolve(e);
  for (Index j = 0; j < penalized.columns; ++j) penalized[0][j] *= norms[j];
  for (Index j = 0; j < free.columns; ++j) free[0][j] *= design.free_norms[j];
  return std::hypot(Norm(penalized[0], penalized.columns), Norm(free[0], free.columns));
}

// `leverage` is that of a tall design at a ridge of zero, and is not read when wide.
inline NullDiagonal FindNullDiagonal(const Design& design, const double* leverage, double cutoff) {
  NullDiagonal out{ZeroRow(design.n), Allocate<Index>(design.n), 0};
  const double floor = CancellationFloor(design);
  for (Index i = 0; i < design.n; ++i) {
    if (!design.wide && 1 - leverage[i] >= floor) {
      out.values[i] = 1 - leverage[i];
    } else if (!design.Essential(i)) {
      out.rows[out.count++] = i;
    }
  }
  if (!out.count || design.NullIsZero()) return out;
  const double* norms = PenalizedNorms(design);
  ForUnitVectors(design, out.rows, out.count, [&](const Index* rows, const Matrix& E) {
    const Matrix N = design.Null(E);
    for (Index r = 0; r < E.rows; ++r) {
      const double length = Norm(N[r], N.columns);
      if (length > cutoff && length > cutoff * NullSensitivity(design, E.Rows(r, r + 1), norms)) {
        out.values[rows[r]] = Square(length);
      }
    }
  });
  return out;
}

}  // namespace jaxols
