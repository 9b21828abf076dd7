// The Cholesky route: one pass where that is accurate, and more wherever the rank is full.
#pragma once

#include <numeric>

#include "passes.h"
#include "span.h"

namespace jaxols {

enum Solver { kAuto, kCholeskyOnly, kStableOnly, kFirstPass };

// Finishes R rows of [K | I], from the i-th, once the rows above have been taken out of them.
template <int R>
void ReduceRows(const Matrix& U, const Matrix& C, Index i) {
  // The corner is reduced without roots, which then need not wait for each other.
  double corner[R][R], factors[R][R], scale[R];
#pragma GCC unroll 4
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
    for (int c = r; c < R; ++c) {
      corner[r][c] = U[i + r][i + c];
#pragma GCC unroll 4
      for (int k = 0; k < r; ++k) corner[r][c] -= corner[k][r] * factors[k][c];
    }
    const double inverse = 1 / corner[r][r];
#pragma GCC unroll 4
    for (int c = r; c < R; ++c) factors[r][c] = corner[r][c] * inverse;
    scale[r] = std::sqrt(inverse);
    C[i + r][i + r] = 1;
  }
  const auto substitute = [&](double* rows, Index stride, Index start, Index end) {
    for (Index j = start; j < end; j += kLanes) {
      Vec x[R];
#pragma GCC unroll 4
      for (int r = 0; r < R; ++r) {
        x[r] = At(rows + r * stride + j);
#pragma GCC unroll 4
        for (int k = 0; k < r; ++k) x[r] -= factors[k][r] * x[k];
        At(rows + r * stride + j) = x[r] * scale[r];
      }
    }
  };
  substitute(U[i], U.stride, RoundDown(i + R), U.columns);
  substitute(C[i], C.stride, 0, i + R);
}

// Row reduction of [K | I] leaves [Lᵀ | L⁻¹].
inline void Reduce(const Matrix& U, const Matrix& C) {
  static constexpr decltype(&ReduceRows<1>) finish[] = {ReduceRows<1>, ReduceRows<2>, ReduceRows<3>,
                                                        ReduceRows<4>};
  const Index k = U.rows;
  for (Index i = 0; i < k; i += kTileRows) {
    const Left above = Transposed(U).From(i, 0);
    for (Index j = RoundDown(i); i > 0 && j < k; j += kTileColumns) {
      TileFor(k - i, k - j)(U[i] + j, U.stride, above, U[0] + j, U.stride, i, -1);
    }
    for (Index j = 0; j < i; j += kTileColumns) {
      TileFor(k - i, i - j)(C[i] + j, C.stride, above.From(0, j), C[j] + j, C.stride, i - j, -1);
    }
    finish[std::min(k - i, kTileRows) - 1](U, C, i);
  }
}

// A matrix too large for the cache is split in halves, so that nearly all the work is in large
// products.
inline void ReduceByHalves(const Matrix& K, const Matrix& C) {
  const Index k = K.rows, h = RoundUp(k / 2);
  if (k <= 224) return Reduce(K, C);
  const Scratch scratch;
  const Matrix first = C.Rows(0, h).Columns(0, h), second = C.Rows(h, k).Columns(h, k);
  const Matrix rest = K.Rows(h, k).Columns(h, k);
  ReduceByHalves(K.Rows(0, h).Columns(0, h), first);
  const Matrix link = Times(first, K.Rows(0, h).Columns(h, k), Skip::kAboveLeft);
  AddProduct(rest, Transposed(link), link, -1, Skip::kBelowResult);
  ReduceByHalves(rest, second);
  AddProduct(C.Rows(h, k).Columns(0, h), second, Cross(link, first, Skip::kAboveRight), -1,
             Skip::kAboveLeft);
}

// L⁻¹ for K = LLᵀ, from K's upper triangle, which it overwrites. Not finite unless K is positive
// definite.
inline Matrix InverseFactor(const Matrix& K) {
  const Matrix C = Zeros(K.rows, K.rows);
  ReduceByHalves(K, C);
  return C;
}

inline double* Diagonal(const Matrix& K) {
  double* diagonal = ZeroRow(K.rows);
  for (Index i = 0; i < K.rows; ++i) diagonal[i] = K[i][i];
  return diagonal;
}

// MᵀM's upper triangle, with `typical` in place of the eigenvalues that are zero by construction.
inline Matrix FilledGram(const Matrix& M, const Span& null, double& typical) {
  const Matrix K = Cross(M, M, Skip::kBelowResult);
  typical = 0;
  if (!null.rank) return K;
  for (Index i = 0; i < K.rows; ++i) typical += K[i][i];
  typical /= Nonzero(K.rows - null.rank);
  AddProduct(K, Transposed(null.basis), null.basis, typical, Skip::kBelowResult);
  return K;
}

// Bounds the largest singular value of M once its columns are divided by the roots of `sizes`.
inline double TopBound(const Matrix& K, const double* sizes) {
  const Scratch scratch;
  const Matrix full = Zeros(K.rows, K.rows);
  for (Index i = 0; i < K.rows; ++i) {
    for (Index j = i; j < K.rows; ++j) {
      full[i][j] = full[j][i] = K[i][j] / std::sqrt(sizes[i]) / std::sqrt(sizes[j]);
    }
  }
  const double* squares = ColumnSquares(Cross(full, full));
  return std::max(std::pow(std::accumulate(squares, squares + K.rows, 0.0), 0.125), 1.0);
}

// One pass's error, from the diagonals of K and of its inverse. In a wide X, the rounding of long
// rows also spoils the short ones.
inline double ErrorOfOnePass(const double* diagonal, const double* inverse, Index k,
                             const Rounding& rounding, double ridge = 0) {
  const double own = Dot(diagonal, inverse, k);
  double longest = 0, even = 0;
  for (Index i = 0; !rounding.row_scales && i < k; ++i) {
    longest = std::max(longest, (diagonal[i] - ridge) / Square(rounding.Weight(i)));
    even += inverse[i] * Square(rounding.Weight(i));
  }
  even = longest * even + ridge * std::accumulate(inverse, inverse + k, 0.0);
  return 2 * kEpsilon * std::sqrt(own * std::max(own, even));
}

// Repeated passes are as accurate as Householder's QR, and succeed wherever the rank is full.
inline void MorePasses(const Matrix& M, const Span& null, const Ridge& ridge, const double* sizes,
                       const Rounding& rounding, const Tolerances& tolerances, Pseudoinverse& out) {
  double typical = 0;
  const Matrix K = FilledGram(M, null, typical), under = Copy(null.basis, std::sqrt(typical));
  const bool definite = out.error < 0.5;
  const double least = std::max(tolerances.rtol, kEpsilon) * TopBound(K, sizes);
  const auto full_rank = [&](const Matrix& Wt) {
    return least * std::sqrt(Dot(sizes, ColumnSquares(Wt), K.rows)) < 1;
  };
  if (definite && !full_rank(out.plain.Wt)) return;
  out.plain = out.ridged = Orthonormalize(M, K, under, 0, definite, full_rank);
  if (!out.plain.HasQ() || Stiff(M, rounding, out.plain.Q, tolerances.accuracy)) return;
  null.Remove(out.plain.Wt);
  if (ridge.value > 0) {
    for (Index i = 0; i < K.rows; ++i) K[i][i] += ridge.value;
    out.ridged = Orthonormalize(M, K, under, ridge.value, definite, full_rank);
    if (!out.ridged.HasQ()) return;
    null.Remove(out.ridged.Wt);
  }
  out.error = 0, out.found = true;
}

// Adds to the squared sizes of M's columns what they had before T was projected out. Returns a
// bound on the inverse of M's least singular value, once it is equilibrated by those.
inline double Condition(const Matrix& M, const Rounding& rounding, const double* inverse,
                        double* sizes) {
  if (rounding.rows) {
    const double rows = Squares(rounding.rows, M.rows);
    for (Index i = 0; i < M.columns; ++i) sizes[i] += rows * Square(rounding.columns[i]);
  }
  return std::sqrt(Dot(sizes, inverse, M.columns));
}

// One pass on MᵀM + ridge, whatever M's rank. It must be accurate in the data's own precision.
inline Pseudoinverse RidgeAlone(const Matrix& M, const Span& null, double ridge,
                                const Rounding& rounding, const Tolerances& tolerances) {
  const Index k = M.columns;
  Pseudoinverse out;
  out.null = null.basis, out.rank = k - null.rank, out.ranked = false;
  double typical = 0;
  const Matrix K = FilledGram(M, null, typical);
  for (Index i = 0; i < k; ++i) {
    if (!IsSafeSquare(K[i][i] += ridge)) return out;
  }
  double* sizes = Diagonal(K);
  out.plain = out.ridged = {InverseFactor(K), M, {}};
  const double* inverse = ColumnSquares(out.plain.Wt);
  out.error = ErrorOfOnePass(sizes, inverse, k, rounding, ridge);
  const double condition = Condition(M, rounding, inverse, sizes);
  const double error = out.error * tolerances.epsilon / kEpsilon + kEpsilon * condition;
  out.found = error < tolerances.accuracy && tolerances.rtol * condition * std::sqrt(k) < 1;
  return out;
}

// Factors M if its only null space is `null`. Where the first pass breaks down the rank is mostly
// lost and more would be wasted, so it goes on only if no other route may follow.
inline Pseudoinverse CholeskyRoute(const Matrix& M, const Span& null, const Ridge& ridge,
                                   const Rounding& rounding, const Tolerances& tolerances,
                                   Solver solver) {
  const Index k = M.columns;
  Pseudoinverse out;
  out.null = null.basis;
  out.rank = k - null.rank;
  double typical = 0;
  const Matrix K = FilledGram(M, null, typical);
  double* sizes = Diagonal(K);
  for (Index i = 0; i < k; ++i) {
    if (!IsSafeSquare(sizes[i])) return out;
  }
  out.plain = out.ridged = {InverseFactor(ridge.given ? Copy(K) : K), M, {}};

  const double* inverse = ColumnSquares(out.plain.Wt);
  out.error = ErrorOfOnePass(sizes, inverse, k, rounding);
  const double condition = Condition(M, rounding, inverse, sizes);
  const bool accurate = out.error + kEpsilon * condition < tolerances.accuracy;
  // The stable route must find the same rank, which a rough bound mostly shows.
  const auto same_rank = [&](double top) { return tolerances.rtol * condition * top < 1; };
  if (!accurate ||
      !(same_rank(std::sqrt(k)) || same_rank(TopBound(FilledGram(M, null, typical), sizes)))) {
    if (solver == kCholeskyOnly || (solver == kAuto && out.error < 0.5))
      MorePasses(M, null, ridge, sizes, rounding, tolerances, out);
    return out;
  }
  if (ridge.value > 0) {
    for (Index i = 0; i < k; ++i) K[i][i] += ridge.value;
    out.ridged.Wt = InverseFactor(K);
  }
  out.found = true;
  return out;
}

}  // namespace jaxols
