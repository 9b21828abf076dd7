// Cholesky QR, repeated until Q is orthonormal, as `cholesky.py` does it.
#pragma once

#include "pseudoinverse.h"

namespace jaxols {

constexpr Index kPanel = 16;
constexpr int kMostPasses = 6;

// Takes the rows of B above the j-th, from `top` on, out of it, as U's column j says.
inline void FinishRow(const Matrix& U, const Matrix& B, Index top, Index j) {
  for (Index i = top; i < j; ++i) Add(B[j], B[i], B.columns, -U[i][j]);
}

// Overwrites K's upper triangle by U, for K = UᵀU. Not finite unless K is positive definite.
inline void Cholesky(const Matrix& K) {
  for (Index top = 0; top < K.rows; top += kPanel) {
    const Index end = std::min(top + kPanel, K.rows);
    const Matrix right = K.Columns(top, K.columns);
    AddProduct(right.Rows(top, end), Transposed(K).From(top, 0), right.Rows(0, top), -1);
    for (Index j = top; j < end; ++j) {
      FinishRow(K, right, top, j);
      Assign(right[j], right[j], right.columns, 1 / std::sqrt(K[j][j]));
    }
  }
}

// Overwrites B by U⁻ᵀ B.
inline void Substitute(const Matrix& U, const Matrix& B) {
  for (Index top = 0; top < U.rows; top += kPanel) {
    const Index end = std::min(top + kPanel, U.rows);
    AddProduct(B.Rows(top, end), Transposed(U).From(top, 0), B.Rows(0, top), -1);
    for (Index j = top; j < end; ++j) {
      FinishRow(U, B, top, j);
      Assign(B[j], B[j], B.columns, 1 / U[j][j]);
    }
  }
}

// Overwrites Q by Q U⁻¹.
inline void Divide(const Matrix& Q, const Matrix& U) {
  ForRanges(Q.rows, 240, (U.rows + 4 * kMove) * U.rows, [&](Index start, Index end) {
    const Scratch scratch;
    const Matrix columns = Transpose(Q.Rows(start, end));
    Substitute(U, columns);
    Assign(Q.Rows(start, end), Transpose(columns));
  });
}

// Reads only the upper triangle of the symmetric K.
inline double SquaredDistanceFromIdentity(const Matrix& K) {
  double sum = 0;
  for (Index i = 0; i < K.rows; ++i) {
    sum += Square(K[i][i] - 1);
    for (Index j = i + 1; j < K.rows; ++j) sum += 2 * Square(K[i][j]);
  }
  return sum;
}

// The factors of M stacked on `under` and on a ridge's root, or none if `full_rank(Wt)` fails on
// the way. `gram` is the upper triangle of that stack's Gram matrix.
template <typename FullRank>
InverseFactors Orthonormalize(const Matrix& M, const Matrix& gram, const Matrix& under,
                              double ridge, bool definite, const FullRank& full_rank) {
  const Index k = M.columns;
  const InverseFactors f{Identity(k, k), M, Copy(M)};
  const Matrix K = Copy(gram);
  const double shift = kEpsilon * std::sqrt(k) * (4 + std::sqrt(std::min<Index>(M.rows, 1024)));
  for (int pass = 0; pass < kMostPasses; ++pass) {
    const Scratch scratch;
    const bool last = SquaredDistanceFromIdentity(K) < 0.5;
    for (Index i = 0; !last && (pass || !definite) && i < k; ++i) K[i][i] *= 1 + shift;
    Cholesky(K);
    Substitute(K, f.Wt);
    if (!full_rank(f.Wt)) break;
    Divide(f.Q, K);
    if (last) return f;
    Assign(K, Cross(f.Q, f.Q, Skip::kBelowResult));
    const auto add = [&](const Matrix& rows) {
      AddProduct(K, Transposed(rows), rows, 1, Skip::kBelowResult);
    };
    if (under.rows) add(Dots(under, f.Wt));
    if (ridge > 0) add(Copy(Transpose(f.Wt), std::sqrt(ridge)));
  }
  return {};
}

}  // namespace jaxols
