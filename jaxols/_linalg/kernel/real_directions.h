// Telling a real direction of float32 data from one that rounding has made. `real_directions.py`
// has the reasons and the thresholds.
#pragma once

#include "design.h"

namespace jaxols {

struct DirectionTest {
  double uncanceled, above_noise, swamped, most_swamped, stricter, strictest;
};

inline Matrix Magnitudes(const Matrix& A) {
  const Matrix out = Copy(A);
  for (Index i = 0; i < A.rows; ++i) {
    std::transform(A[i], A[i] + A.columns, out[i], [](double a) { return std::abs(a); });
  }
  return out;
}

// The vectors that X nearly annihilates, as rows: of its coefficients if tall, and of its rows if
// wide. Those that are only T's span are zero.
inline Matrix Nominated(const Design& design) {
  const Matrix& null = design.inverse.null;
  if (design.wide) {
    const Matrix V = design.OffSpan(null);
    for (Index r = 0; r < V.rows; ++r) {
      const bool kept = 2 * V.columns * Squares(V[r], V.columns) > 1;
      for (Index i = 0; i < V.columns; ++i) V[r][i] *= kept * design.root[i];
    }
    return V;
  }
  const Matrix on_span = Dots(null, design.slopes);
  const Matrix V = Zeros(null.rows, null.columns + on_span.columns);
  for (Index r = 0; r < V.rows; ++r) {
    std::copy_n(null[r], null.columns, V[r]);
    std::transform(on_span[r], on_span[r] + on_span.columns, V[r] + null.columns, std::negate{});
  }
  return V;
}

// Whether most of some X v lies in entries that have not canceled, and few are swamped. X's
// `columns` are overwritten.
inline bool DropsRealDirection(const Matrix& columns, const Design& design,
                               const DirectionTest& test) {
  const Scratch scratch;
  for (Index j = 0; design.wide && j < columns.rows; ++j) {
    Assign(columns[j], columns[j], design.n, 1 / Nonzero(Norm(columns[j], design.n)));
  }
  const Matrix V = Nominated(design), A = design.wide ? Transpose(columns) : columns;
  const Matrix left = Times(V, A), terms = Times(Magnitudes(V), Magnitudes(A));
  for (Index r = 0; r < V.rows; ++r) {
    const double total = Squares(left[r], A.columns), typical = std::sqrt(total / A.columns);
    double uncanceled = 0, swamped = 0;
    for (Index i = 0; i < A.columns; ++i) {
      if (std::abs(left[r][i]) > test.uncanceled * terms[r][i]) uncanceled += Square(left[r][i]);
      swamped += test.swamped * terms[r][i] > typical;
    }
    const bool seen = total > Squares(terms[r], A.columns, test.above_noise);
    if (seen && 2 * uncanceled > total && swamped <= test.most_swamped * A.columns) return true;
  }
  return false;
}

}  // namespace jaxols
