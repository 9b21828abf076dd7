// A factored design, on its rows of positive weight, and the operators of `operators.py`.
// They take and give vectors as the rows of a matrix.
#pragma once

#include "cholesky.h"
#include "span.h"
#include "stable.h"

namespace jaxols {

enum Status { kCholesky, kStable, kUntrusted, kBadInput, kOverflow };

struct Coefficients {
  Matrix penalized, free;
};

struct Design {
  Status status = kBadInput;
  Index n = 0;
  const Index* live = nullptr;   // the rows of positive weight
  const double* root = nullptr;  // of their weights
  bool wide = false, weighted = false;
  Ridge ridge;
  Tolerances tolerances;
  double spanned = 0;  // the share of its size that a column in the span may have left
  Span span;
  double* span_leverage = nullptr;
  double* free_norms = nullptr;        // of T's columns
  double* unweighted_norms = nullptr;  // the same without the weights
  Matrix along;                        // the penalized columns' coordinates on the span
  Matrix slopes;                       // T† W
  Pseudoinverse inverse;               // of Zᵀ when wide, and of Z when tall

  bool Ok() const { return status <= kStable; }
  Index Rank() const { return span.rank + inverse.rank; }
  bool NullIsZero() const { return Rank() >= n || (wide && inverse.ridge_covers_null); }
  bool Essential(Index i) const { return 1 - span_leverage[i] < 32 * tolerances.epsilon; }

  Matrix OffSpan(const Matrix& v) const {
    const Matrix rest = Copy(v);
    span.Remove(rest);
    return rest;
  }

  // All coefficients, from the penalized ones and y's coordinates on the span.
  Coefficients Assemble(const Matrix& penalized, const Matrix& on_span) const {
    if (!span.basis.rows) return {penalized, on_span};
    const Matrix free = Times(on_span, span.Wt);
    Add(free, Dots(penalized, slopes), -1);
    return {penalized, free};
  }

  // A v at a ridge of zero, without refinement.
  Coefficients RoughSolve(const Matrix& v) const {
    const InverseFactors& f = inverse.plain;
    const Matrix rest = Copy(v), on_span = span.Remove(rest);
    return Assemble(wide ? f.Expand(Dots(rest, f.Wt)) : Times(f.Project(rest), f.Wt), on_span);
  }

  // Aᵀ x, for one row x of X.
  Matrix SolveTransposed(const Coefficients& x) const {
    const InverseFactors& f = inverse.ridged;
    const Matrix reduced = Copy(x.penalized);
    AddProduct(reduced, x.free, slopes, -1);
    const Matrix a = OffSpan(wide ? f.TimesW(f.Project(reduced)) : f.Expand(f.TimesWt(reduced)));
    AddProduct(a, Dots(x.free, span.Wt), span.basis);
    return a;
  }

  // N v. Projecting twice keeps the small entries at rows of high leverage accurate.
  Matrix Null(const Matrix& v) const {
    if (NullIsZero()) return Zeros(v.rows, n);
    Matrix rest = OffSpan(v);
    for (int pass = 0; pass < 2; ++pass) {
      if (wide) {
        rest = Times(Dots(rest, inverse.null), inverse.null);
      } else {
        Add(rest, inverse.plain.Expand(inverse.plain.Project(rest)), -1);
      }
      span.Remove(rest);
    }
    return rest;
  }

  // G v in units of `unit` squared, for a tall design.
  Matrix InverseGram(const Matrix& v, double unit) const {
    const Matrix coef = Times(inverse.plain.Project(OffSpan(v)), inverse.plain.Wt);
    return inverse.ridged.Expand(Copy(Dots(Copy(coef, 1 / unit), inverse.ridged.Wt), 1 / unit));
  }
};

// M's pseudoinverse by the solver's routes, which raise `status` to what they needed. The stable
// one runs only if `finite()`, which until then is left to show in the Gram matrix.
template <typename Finite>
Pseudoinverse Invert(const Matrix& M, const Span& null, const Matrix& beside, const Ridge& ridge,
                     const Rounding& rounding, const Tolerances& tolerances, Solver solver,
                     const Finite& finite, Status& status) {
  if (solver != kStableOnly && ridge.alone) {
    const Pseudoinverse out = RidgeAlone(M, null, ridge.value, rounding, tolerances);
    if (out.found) return out;
  }
  if (solver != kStableOnly) {
    const Pseudoinverse out = CholeskyRoute(M, null, ridge, rounding, tolerances, solver);
    if (out.found && out.plain.HasQ() && beside.rows) {
      // W magnifies M's rounding along `beside`, by as much as the condition number.
      const auto remove = [&](const Matrix& Q) {
        const Scratch scratch;
        AddProduct(Q, Transposed(beside), Times(beside, Q), -1);
      };
      remove(out.plain.Q);
      if (ridge.value > 0) remove(out.ridged.Q);
    }
    if (out.found) return out;
  }
  const bool valid = finite();
  if (!valid || solver == kCholeskyOnly || solver == kFirstPass) {
    status = valid ? kUntrusted : kBadInput;
    return {};
  }
  const Pseudoinverse out = StableRoute(M, ridge, rounding, tolerances, null.basis, beside);
  status = out.found ? kStable : kOverflow;
  return out;
}

// The span of the rows of `Tt`, which are finite.
template <typename Finite>
Span SpanOf(const Matrix& Tt, Solver solver, const Finite& finite, Design& design) {
  const Index t = Tt.rows;
  if (t <= 1) {  // an intercept needs no factorization
    Span span{Tt, Zeros(t, t), Zeros(t, t), t && design.free_norms[0] != 0};
    if (t) (span.rank ? span.Wt : span.null)[0][0] = 1 / Nonzero(design.free_norms[0]);
    if (t) Assign(Tt, Tt, span.Wt[0][0]);
    return span;
  }
  const Pseudoinverse found =
      Invert(Transpose(Tt), {Zeros(0, t), {}, {}}, Zeros(0, design.n), {},
             {nullptr, nullptr, design.root}, design.tolerances, solver, finite, design.status);
  if (!found.found) return {};
  const InverseFactors& f = found.plain;
  const Matrix Qt = f.HasQ() ? Transpose(f.Q) : Times(f.Wt, Tt, Skip::kAboveLeft);
  // One Newton-Schulz step squares Cholesky's loss of orthogonality.
  const Matrix polish = Copy(Identity(t, t), 1.5);
  Add(polish, Dots(Qt, Qt), -0.5);
  return {Times(polish, Qt), Times(polish, f.Wt), found.null, found.rank};
}

// Whether column j's residuals on the span are noise in every row, the light ones too. `size` is
// that of its part in the span.
inline bool IsNoise(const Matrix& M, Index j, double size, const Design& design) {
  const Scratch scratch;
  double *rest = ZeroRow(design.n), noise = design.spanned;
  for (Index i = 0; i < design.n; ++i) rest[i] = design.wide ? M[j][i] : M[i][j];
  if (!(Norm(rest, design.n) <= noise * size)) return false;
  for (Index i = 0; i < design.n; ++i) rest[i] /= design.root[i];
  size = 0;
  for (Index t = 0; t < design.slopes.rows; ++t)
    size += design.unweighted_norms[t] * std::abs(design.slopes[t][j]);
  return Norm(rest, design.n) <= noise * size;
}

// Takes the penalized columns off the span. Returns each one's size before that, as far as it
// bears on the rank: `share` of it. A column in the span is set to zero, as its noise could pass
// for signal beside smaller columns.
inline const double* PartialOut(const Matrix& M, double share, Design& design) {
  const Span& span = design.span;
  const Index q = design.slopes.columns;
  double *sizes = ZeroRow(q), *left = ZeroRow(q);
  if (design.wide) {
    design.along = span.basis.rows == 1 ? span.RemoveOne(M, left) : Transpose(span.Remove(M));
  } else {
    design.along = span.RemoveFromColumns(M, left);
  }
  AddProduct(design.slopes, Transposed(span.Wt), design.along);
  for (Index i = 0; i < design.slopes.rows; ++i) {
    for (Index j = 0; j < q; ++j) sizes[j] += design.free_norms[i] * std::abs(design.slopes[i][j]);
  }
  for (Index j = 0; j < q; ++j) {
    const double noise = design.spanned * sizes[j];
    const bool clear = left[j] > kSafeSquare && left[j] > Square(noise);
    if (clear || noise == 0 || !IsNoise(M, j, sizes[j], design)) {
      sizes[j] *= share;
      continue;
    }
    for (Index i = 0; i < design.n; ++i) (design.wide ? M[j][i] : M[i][j]) = 0;
    sizes[j] = 0;
  }
  return sizes;
}

// Completes a design from the weighted columns: the unpenalized ones as the rows of `Tt`, and the
// others as the rows of M when wide and as its columns when tall. `share` is the part of a
// column's uncentered size that counts when the rank is judged.
template <typename Finite>
void Factorize(const Matrix& Tt, const Matrix& M, Solver solver, double share, double strictness,
               const Finite& finite, Design& design) {
  design.status = solver == kStableOnly ? kStable : kCholesky;
  design.free_norms = design.unweighted_norms = RowNorms(Tt);
  if (design.weighted) {
    const Matrix unweighted = Copy(Tt);
    for (Index t = 0; t < Tt.rows; ++t) {
      for (Index i = 0; i < design.n; ++i) unweighted[t][i] /= design.root[i];
    }
    design.unweighted_norms = RowNorms(unweighted);
  }
  if (!AllFinite(design.free_norms, Tt.rows)) design.status = finite() ? kOverflow : kBadInput;
  if (design.Ok()) design.span = SpanOf(Tt, solver, finite, design);
  if (!design.Ok()) return;
  const Span& span = design.span;
  design.span_leverage = ColumnSquares(span.basis);

  Rounding rounding{nullptr, nullptr, design.wide ? nullptr : design.root,
                    design.wide ? design.root : nullptr};
  design.along = design.slopes = Zeros(Tt.rows, design.wide ? M.rows : M.columns);
  if (span.rank) {
    const double* sizes = PartialOut(M, share, design);
    double* reach = ZeroRow(design.n);
    for (Index i = 0; i < design.n; ++i) reach[i] = std::sqrt(design.span_leverage[i]);
    rounding.rows = design.wide ? sizes : reach;
    rounding.columns = design.wide ? reach : sizes;
  }
  const Span null = design.wide ? span : Span{Zeros(0, M.columns), {}, {}};
  const Matrix beside = design.wide ? Zeros(0, M.rows) : span.basis;
  design.tolerances.strictness = strictness;
  design.inverse = Invert(M, null, beside, design.ridge, rounding, design.tolerances, solver,
                          finite, design.status);
}

}  // namespace jaxols
