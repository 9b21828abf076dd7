// The diagonal of N, the projector off X's range, as `leverage.py` finds it.
#pragma once

#include "problem.h"

namespace jaxols {

struct NullDiagonal {
  double* values;  // exactly zero where the leverage is one
  double* errors;  // each value's relative error; one if even a zero is in doubt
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

// For each live row: whether it is alone in some column, and whether it all but is, with or
// without the weights.
struct Outstanding {
  bool *alone, *dominant;
};

template <typename Real>
Outstanding FindOutstanding(const Problem<Real>& problem, const Design& design,
                            std::initializer_list<const std::vector<Index>*> lists) {
  const Outstanding out{Allocate<bool>(design.n), Allocate<bool>(design.n)};
  std::fill_n(out.alone, design.n, false), std::fill_n(out.dominant, design.n, false);
  const Scratch scratch;
  double* column = ZeroRow(design.n);
  const auto mark = [&] {
    const Index top = std::max_element(column, column + design.n) - column;
    out.alone[top] |= std::count(column, column + design.n, 0.0) == design.n - 1;
    out.dominant[top] |= column[top] > 0.999 * Norm(column, design.n);
  };
  for (const auto* list : lists) {
    for (const Index j : *list) {
      for (Index i = 0; i < design.n; ++i) column[i] = std::abs(problem.Entry(design.live[i], j));
      mark();
      if (!design.weighted) continue;
      for (Index i = 0; i < design.n; ++i) column[i] *= design.root[i];
      mark();
    }
  }
  return out;
}

// `leverage` is that of a tall design at a ridge of zero, and is not read when wide.
template <typename Real>
NullDiagonal FindNullDiagonal(const Problem<Real>& problem, const Design& design,
                              const double* leverage, double cutoff) {
  NullDiagonal out{ZeroRow(design.n), ZeroRow(design.n), Allocate<Index>(design.n), 0};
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
  const double lightest = *std::min_element(design.root, design.root + design.n);
  ForUnitVectors(design, out.rows, out.count, [&](const Index* rows, const Matrix& E) {
    const Matrix N = design.Null(E);
    for (Index r = 0; r < E.rows; ++r) {
      const double length = Norm(N[r], N.columns);
      if (length <= cutoff && !design.weighted) continue;
      const double sensitivity = std::max(NullSensitivity(design, E.Rows(r, r + 1), norms), 1.0);
      const Index i = rows[r];
      if (length > cutoff * sensitivity) {
        out.values[i] = Square(length);
        out.errors[i] = 4 * design.tolerances.epsilon * sensitivity / length;
      } else {  // a row that outweighs others could hide a leverage below one within the cutoff
        const double ratio = design.root[i] / lightest, threshold = cutoff * sensitivity;
        const double seen = length - 2 * kEpsilon * sensitivity;
        out.errors[i] = threshold * ratio > 0.001 || seen * ratio > threshold;
      }
    }
  });
  const auto is_zero = [&](Index i) { return out.values[i] == 0; };
  if (std::none_of(out.rows, out.rows + out.count, is_zero)) return out;
  const Options& options = problem.options;
  const auto [alone, dominant] =
      FindOutstanding(problem, design, {&options.free, &options.penalized});
  for (Index r = 0; r < out.count; ++r) {
    const Index i = out.rows[r];
    if (is_zero(i)) out.errors[i] = !alone[i] && (dominant[i] || out.errors[i] > 0);
  }
  return out;
}

}  // namespace jaxols
