// The fit to given responses and its leave-one-out residuals, as `solution.py` finds them.
#pragma once

#include "leverage.h"

namespace jaxols {

// Everything is in weighted rows, with a row for each response.
struct Solution {
  Coefficients coef;
  Matrix residuals, loo;
  bool* one = nullptr;          // the rows without which X loses rank
  bool* defined = nullptr;      // those without which T does not
  bool* refitted = nullptr;     // those at which the shortcut doubted itself
  bool unrepaired = false;      // whether those were left as they are, and so are unknown
  double* loo_norms = nullptr;  // squared, of the rows of the matrix that maps y to `loo`
  // Rounding adds epsilon times `exposure[i]` times `spread[r]` to `loo[r][i]`, and the same with
  // `top` to row i of that matrix, but for a wide design's weights. Null where no row reads G.
  double *exposure = nullptr, *spread = nullptr, top = 0;
};

struct Wanted {
  bool residuals, loo, loo_norms;
};

// G is handled in units of this squared, which keeps it within range. One Cholesky pass's W is
// triangular, and its guard leaves the diagonal within a few digits of the largest entry.
inline double Unit(const InverseFactors& f) {
  return Nonzero(f.HasQ() ? Largest(f.Wt) : Largest(Diagonal(f.Wt), f.Wt.rows));
}

// Row i of the leave-one-out map is that of R = N + gain G over R_ii, or of G where N_ii is zero.
struct Blend {
  double null, inverse_gram, diagonal;

  Blend(double N_ii, double G_ii, double gain)
      : null(N_ii > 0), inverse_gram(null ? gain : 1), diagonal(N_ii + inverse_gram * G_ii) {
    null /= Nonzero(diagonal), inverse_gram /= Nonzero(diagonal);
  }
  double Residual(double Ny, double Gy) const { return null * Ny + inverse_gram * Gy; }
  double SquaredNorm(double N_ii, double G_squares) const {
    return null * null * N_ii + inverse_gram * G_squares * inverse_gram;
  }
};

// The squared length of each row of FᵀF, from its upper triangle.
inline double* GramRowSquares(const Matrix& F, bool triangular) {
  const Matrix G = Zeros(F.columns, F.columns);
  const Index step = triangular ? 32 : std::max<Index>(F.rows, 1);
  for (Index end = F.rows; end > 0; end -= step) {  // a band of a triangle is narrower than F
    const Matrix band = F.Rows(std::max<Index>(end - step, 0), end).Columns(0, end);
    AddProduct(G.Rows(0, end).Columns(0, end), Transposed(band), band, 1, Skip::kBelowResult);
  }
  const double* diagonal = Diagonal(G);
  for (Index i = 0; i < G.rows; ++i) std::fill(G[i], G[i] + i + 1, 0.0);
  double* squares = ColumnSquares(G);
  for (Index i = 0; i < G.rows; ++i) squares[i] += Square(diagonal[i]) + Squares(G[i], G.columns);
  return squares;
}

inline Solution SolveWide(const Design& design, const Matrix& y, const NullDiagonal& null,
                          const Wanted& wanted) {
  const InverseFactors& f = design.inverse.ridged;
  const Matrix rest = Copy(y), on_span = design.span.Remove(rest), s = f.TimesWt(rest);
  const double unit = Unit(f), gain = design.ridge.value * unit * unit;
  Assign(s, s, 1 / unit);
  const Matrix Gy = f.TimesW(s), coef = f.HasQ() ? f.Expand(s) : Dots(Gy, f.M);
  Assign(coef, coef, unit);
  Solution out{design.Assemble(coef, on_span), {}, {}};
  if (!wanted.loo && !wanted.residuals) return out;
  Assign(Gy, Gy, 1 / unit);
  design.span.Remove(Gy);
  out.residuals = design.Null(y);
  if (wanted.loo) {
    const Matrix F = Copy(f.Wt, 1 / unit);  // G = FᵀF
    design.span.Remove(F);
    const double* G = ColumnSquares(F);
    if (wanted.loo_norms) out.loo_norms = GramRowSquares(F, !f.HasQ() && !design.span.rank);
    double *of_null = ZeroRow(design.n), *of_inverse = ZeroRow(design.n);
    for (Index i = 0; i < design.n; ++i) {
      const Blend blend(null.values[i], G[i], gain);
      of_null[i] = blend.null, of_inverse[i] = blend.inverse_gram;
      if (out.loo_norms) out.loo_norms[i] = blend.SquaredNorm(null.values[i], out.loo_norms[i]);
    }
    out.exposure = of_inverse, out.spread = ZeroRow(y.rows);
    for (Index i = 0; i < design.n; ++i) out.top += G[i] * Square(design.root[i]);
    out.top /= design.n;
    double* unweighted = ZeroRow(design.n);
    for (Index r = 0; r < y.rows; ++r) {
      for (Index i = 0; i < design.n; i += kLanes)
        At(unweighted + i) = At(design.root + i) * At(Gy[r] + i);
      out.spread[r] = Norm(unweighted, design.n) / std::sqrt(design.n);
    }
    out.loo = rest;
    for (Index r = 0; r < y.rows; ++r) {
      for (Index i = 0; i < design.n; i += kLanes) {
        At(out.loo[r] + i) =
            At(of_null + i) * At(out.residuals[r] + i) + At(of_inverse + i) * At(Gy[r] + i);
      }
    }
  }
  if (gain > 0) Add(out.residuals, Gy, gain);
  return out;
}

// Redoes the rows where one minus the leverage has too few digits, from columns of N and G.
inline void MendLeaveOne(const Design& design, const Matrix& y, const NullDiagonal& null,
                         const double* leverage, Solution& out) {
  Index *rows = Allocate<Index>(null.count), count = 0;
  for (Index r = 0; r < null.count; ++r) {
    if (1 - leverage[null.rows[r]] < CancellationFloor(design)) rows[count++] = null.rows[r];
  }
  if (!count) return;
  const double unit = Unit(design.inverse.ridged), gain = design.ridge.value * unit * unit;
  const Matrix Ny = design.Null(y), rest = design.OffSpan(y);
  out.exposure = ZeroRow(design.n), out.spread = RowNorms(design.InverseGram(y, unit));
  const Matrix &W = design.inverse.ridged.Wt, &W0 = design.inverse.plain.Wt;
  const double *ridged = ColumnNorms(W), *plain = ColumnNorms(W0);
  for (Index j = 0; j < W.columns; ++j)
    out.top = std::max(out.top, ridged[j] / unit * (plain[j] / unit));
  ForUnitVectors(design, rows, count, [&](const Index* block, const Matrix& E) {
    const Matrix G = design.InverseGram(E, unit), Gy = Dots(rest, G);
    for (Index e = 0; e < E.rows; ++e) {
      const Index i = block[e];
      const Blend blend(null.values[i], G[e][i], gain);
      for (Index r = 0; r < y.rows; ++r) out.loo[r][i] = blend.Residual(Ny[r][i], Gy[r][e]);
      out.loo_norms[i] = blend.SquaredNorm(null.values[i], Squares(G[e], design.n));
      out.exposure[i] = blend.inverse_gram;
    }
  });
}

// The squared length of each row of a tall R, which a ridge keeps from being a projection.
inline double* ResidualRowSquares(const Design& design, const double* leverage, bool exact) {
  const InverseFactors& f = design.inverse.ridged;
  double* squares = ZeroRow(design.n);
  for (Index i = 0; i < design.n; ++i) squares[i] = 1 - leverage[i];
  if (!exact || design.ridge.value == 0) return squares;
  const double root = std::sqrt(design.ridge.value);
  f.ForBlocksOfQ([&](Index start, const Matrix& Q) {
    const Matrix A = Times(Q, f.Wt);
    for (Index i = 0; i < A.rows; ++i) squares[start + i] -= Squares(A[i], A.columns, root);
  });
  return squares;
}

// `leverage` is that at the design's ridge, and is read only for leave-one-out.
inline Solution SolveTall(const Design& design, const Matrix& y, const NullDiagonal& null,
                          const double* leverage, const Wanted& wanted) {
  const InverseFactors& f = design.inverse.ridged;
  const Matrix rest = Copy(y), on_span = design.span.Remove(rest), s = f.Project(rest);
  // A refinement recovers the digits that forming the Gram matrix lost.
  Add(rest, f.Expand(s), -1);
  const Matrix step = f.Project(rest);
  if (design.ridge.value > 0) {
    Add(step, Dots(Copy(Times(s, f.Wt), design.ridge.value), f.Wt), -1);
  }
  Add(s, step);
  Solution out{design.Assemble(f.TimesW(s), on_span), rest, {}};
  if (!wanted.residuals && !wanted.loo) return out;
  Add(rest, f.Expand(step), -1);
  design.span.Remove(rest);
  if (!wanted.loo) return out;

  out.loo = Zeros(y.rows, design.n);
  out.loo_norms = ResidualRowSquares(design, leverage, wanted.loo_norms);
  for (Index i = 0; i < design.n; ++i) {
    const double inverse = 1 / Nonzero(1 - leverage[i]);
    for (Index r = 0; r < y.rows; ++r) out.loo[r][i] = rest[r][i] * inverse;
    out.loo_norms[i] *= Square(inverse);
  }
  MendLeaveOne(design, y, null, leverage, out);
  return out;
}

}  // namespace jaxols
