// What either route makes of a matrix M. `pseudoinverse.py` explains the fields.
#pragma once

#include "products.h"

namespace jaxols {

// The inverse of M is W Qᵀ, with Q = M W. Q costs as much as the Gram matrix did, so one
// Cholesky pass leaves it as that product.
struct InverseFactors {
  Matrix Wt;  // Wᵀ: lower triangular unless there is a Q
  Matrix M, Q;

  bool HasQ() const { return Q.data != nullptr; }

  // W s, Wᵀ v, Q s and Qᵀ v, for each row s or v.
  Matrix TimesW(const Matrix& s) const {
    return Times(s, Wt, HasQ() ? Skip::kNothing : Skip::kAboveRight);
  }
  Matrix TimesWt(const Matrix& v) const {
    return Dots(v, Wt, HasQ() ? Skip::kNothing : Skip::kBelowRight);
  }
  Matrix Expand(const Matrix& s) const { return HasQ() ? Dots(s, Q) : Dots(TimesW(s), M); }
  Matrix Project(const Matrix& v) const { return HasQ() ? Times(v, Q) : TimesWt(Times(v, M)); }

  // `visit(start, rows)` on consecutive blocks of Q's rows, from several threads.
  template <typename Visit>
  void ForBlocksOfQ(const Visit& visit) const {
    const Scratch outer;
    const Index k = Wt.rows;
    const Matrix W = HasQ() ? Matrix{} : Transpose(Wt);
    ForRanges(M.rows, k <= 256 ? 64 : 384, (k + kMove) * k, [&](Index start, Index end) {
      const Scratch scratch;
      visit(start, HasQ() ? Q.Rows(start, end) : Times(M.Rows(start, end), W, Skip::kBelowRight));
    });
  }
};

struct Pseudoinverse {
  InverseFactors plain, ridged;  // the same without a ridge
  Matrix null;                   // orthonormal rows that span M's null space
  Index rank = 0;
  bool ridge_covers_null = false;
  bool ranked = true;  // if not, `plain` is a copy of `ridged`, and the rank counts as full
  double error = 0;
  bool found = false;
};

// Entry (i, j) of M was computed from numbers as large as |M[i][j]| + rows[i] * columns[j].
// Without `row_scales`, the rows' own entries give their scales.
struct Rounding {
  const double *rows, *columns, *row_scales, *column_scales = nullptr;

  double Size(const Matrix& M, Index i, Index j) const {
    return std::abs(M[i][j]) + (rows ? rows[i] * columns[j] : 0);
  }

  // What M's column is divided by before all else: the root of its weight.
  double Weight(Index j) const { return column_scales ? column_scales[j] : 1; }
};

// Whether heavy rows are dependent, so that their rounding swamps light rows that matter.
// Equilibrated sizes hide the weights where a column has only light rows, so those count as well.
inline bool Stiff(const Matrix& M, const Rounding& rounding, const Matrix& Q, double accuracy) {
  const Scratch scratch;
  double *scales = ColumnNorms(M), heavy[2] = {}, light[2] = {};
  const double rows = rounding.rows ? Norm(rounding.rows, M.rows) : 0;
  for (Index j = 0; j < M.columns; ++j) {
    scales[j] = 1 / Nonzero(std::hypot(scales[j], rounding.rows ? rows * rounding.columns[j] : 0));
  }
  for (Index i = 0; i < M.rows; ++i) {
    double weight = 0;
    for (Index j = 0; j < M.columns; ++j) weight += Square(rounding.Size(M, i, j) * scales[j]);
    const double leverage = Squares(Q[i], Q.columns);
    const double weights[2] = {weight,
                               rounding.row_scales ? Square(rounding.row_scales[i]) : weight};
    const bool matters = leverage > 0 && Largest(M[i], M.columns) > 0;
    for (const int way : {0, 1}) {
      heavy[way] = std::max(heavy[way], weights[way] * std::max(1 - leverage, kEpsilon));
      if (matters) light[way] = std::max(light[way], leverage / weights[way]);
    }
  }
  const double own = heavy[0] * light[0], given = std::max(own, heavy[1] * light[1]);
  return !(kEpsilon * std::sqrt(own * given) <= accuracy / 4);
}

// The data's precision, which the kernel's own doubles do not improve.
struct Tolerances {
  double epsilon, accuracy, rtol;
  double strictness = 1;  // lowers both `rtol` and `epsilon` where the rank is judged
};

struct Ridge {
  bool given = false;
  double value = 0;
  bool alone = false;  // whether the inverse at the ridge may stand in for the one without
};

}  // namespace jaxols
