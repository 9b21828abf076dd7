// The stable route: QR of M on its row space, at whatever rank it has.
#pragma once

#include "rank.h"

namespace jaxols {

// Factors the A whose columns are the rows of `columns`, accurately row by row however A's rows
// are scaled (Cox and Higham, 1998). With A[:, order] = Q R, it writes Q into the first columns of
// `Q`, and R⁻ᵀ V[order] into the first rows of `Wt`. Returns A's triangle, one row for each column.
inline Matrix GradedQr(const Matrix& columns, const Matrix& V, const Matrix& Q, const Matrix& Wt) {
  const Index rank = columns.rows, m = columns.columns;
  const Matrix triangle = Zeros(rank, rank);
  const Scratch scratch;
  double* sizes = ZeroRow(m);
  for (Index j = 0; j < rank; ++j) {
    for (Index i = 0; i < m; ++i) sizes[i] = std::max(sizes[i], std::abs(columns[j][i]));
  }
  Index* rows = Count(m);
  std::sort(rows, rows + m, [&](Index a, Index b) {
    return sizes[a] > sizes[b] || (sizes[a] == sizes[b] && a < b);
  });
  ForEach(rank, 4 * kMove * m, [&](Index j) {
    const Scratch inner;
    const Matrix given = Copy(columns.Rows(j, j + 1));
    for (Index i = 0; i < m; ++i) columns[j][i] = given[0][rows[i]];
  });

  const Qr qr(columns, true);
  const Matrix basis = qr.Basis(rank);
  ForEach(m, 4 * kMove * rank, [&](Index i) {
    for (Index j = 0; j < rank; ++j) Q[rows[i]][j] = basis[j][i];
  });
  for (Index j = 0; j < rank; ++j) {
    Assign(Wt[j], V[qr.order[j]], V.columns);
    for (Index i = 0; i <= j; ++i) triangle[qr.order[j]][i] = qr.R(i, j);
  }
  qr.Substitute(Wt.Rows(0, rank));
  return triangle;
}

// The halves at a ridge, from the QR of M's triangle stacked on the penalty.
inline Halves WithRidge(const Halves& plain, const Matrix& triangle, const Matrix& row_space,
                        double ridge) {
  const Index rank = triangle.rows, k = plain.Wt.rows;
  const Matrix stacked = Zeros(rank, 2 * rank), mixed = Zeros(2 * rank, k), Wt = Zeros(k, k);
  for (Index j = 0; j < rank; ++j) {
    std::copy_n(triangle[j], rank, stacked[j]);
    stacked[j][rank + j] = std::sqrt(ridge);
  }
  GradedQr(stacked, row_space, mixed, Wt);
  return {Wt, plain.M, Times(plain.Q, mixed.Rows(0, rank))};
}

inline Pseudoinverse StableRoute(const Matrix& M, const Ridge& ridge, const Rounding& rounding,
                                 const Tolerances& tolerances) {
  const Index k = M.columns;
  const Matrix V = Zeros(k, k);
  Pseudoinverse out;
  out.rank = SplitSpaces(M, rounding, tolerances, V);
  if (out.rank < 0) return out;
  out.null = V.Rows(0, k - out.rank);
  const Matrix row_space = V.Rows(k - out.rank, k);
  out.plain = out.ridged = {Zeros(k, k), M, Zeros(M.rows, k)};
  const Matrix triangle = GradedQr(Dots(row_space, M), row_space, out.plain.Q, out.plain.Wt);

  if (ridge.value > 0) {
    out.ridged = WithRidge(out.plain, triangle, row_space, ridge.value);
    // Covering the null space by 1 / ridge makes the fit smooth where the rank changes.
    // It costs epsilon / ridge in accuracy, so a tiny ridge keeps the two parts apart.
    const double root = std::sqrt(ridge.value);
    out.ridge_covers_null = root > std::pow(tolerances.epsilon, 0.2) * Largest(ColumnNorms(M), k);
    if (out.ridge_covers_null) Assign(out.ridged.Wt.Rows(out.rank, k), out.null, 1 / root);
  }
  out.found = AllFinite(out.plain.Wt) && AllFinite(out.ridged.Wt);
  return out;
}

}  // namespace jaxols
