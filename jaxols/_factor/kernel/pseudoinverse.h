// What either route makes of a matrix M. `pseudoinverse.py` explains the fields.
#pragma once

#include "products.h"

namespace jaxols {

// The inverse of M is W Qᵀ, with Q = M W. Q costs as much as the Gram matrix did, so the
// Cholesky route leaves it as that product.
struct Halves {
  Matrix Wt;  // Wᵀ: lower triangular on the Cholesky route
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
  Halves plain, ridged;  // the same without a ridge
  Matrix null;           // orthonormal rows that span M's null space
  Index rank = 0;
  bool ridge_covers_null = false;
  double error = 0;
  bool found = false;
};

// Entry (i, j) of M was computed from numbers as large as |M[i][j]| + rows[i] * columns[j].
// Without `row_scales`, the rows' own entries give their scales.
struct Rounding {
  const double *rows, *columns, *row_scales;
};

// The data's precision, which the kernel's own doubles do not improve.
struct Tolerances {
  double epsilon, accuracy, rtol;
};

struct Ridge {
  bool given = false;
  double value = 0;
};

}  // namespace jaxols
