// The Cholesky route, with an estimate of its own error.
#pragma once

#include "pseudoinverse.h"

namespace jaxols {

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

// Past the cache, by halves, so that nearly all the work is in large products.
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

// Factors M if its only null space is the span of the orthonormal rows of `null`.
inline Pseudoinverse CholeskyRoute(const Matrix& M, const Matrix& null, Index nullity,
                                   const Ridge& ridge, const Rounding& rounding,
                                   const Tolerances& tolerances) {
  const Index k = M.columns;
  Pseudoinverse out;
  out.null = null;
  out.rank = k - nullity;
  const Matrix K = Cross(M, M, Skip::kBelowResult);
  if (nullity) {  // a typical eigenvalue there keeps K well conditioned
    double trace = 0;
    for (Index i = 0; i < k; ++i) trace += K[i][i];
    AddProduct(K, Transposed(null), null, trace / Nonzero(out.rank), Skip::kBelowResult);
  }
  const double* diagonal = Diagonal(K);
  for (Index i = 0; i < k; ++i) {
    if (!(diagonal[i] > kSafeSquare && diagonal[i] < 1 / kSafeSquare)) return out;
  }
  out.plain = out.ridged = {InverseFactor(ridge.given ? Copy(K) : K), M, {}};

  const double* inverse = ColumnSquares(out.plain.Wt);
  const double inflation = Dot(diagonal, inverse, k);
  double squared_condition = inflation;
  if (rounding.rows) {
    const double rows = Squares(rounding.rows, M.rows);
    for (Index i = 0; i < k; ++i) {
      squared_condition += rows * Square(rounding.columns[i]) * inverse[i];
    }
  }
  const double condition = std::sqrt(squared_condition);
  out.error = 2 * kEpsilon * inflation;
  out.found = out.error + kEpsilon * condition < tolerances.accuracy &&
              tolerances.rtol * condition * std::sqrt(k) < 1;  // the stable route's rank too
  if (out.found && ridge.value > 0) {
    for (Index i = 0; i < k; ++i) K[i][i] += ridge.value;
    out.ridged.Wt = InverseFactor(K);
  }
  return out;
}

}  // namespace jaxols
