// The stable route: QR of M on its row space, at whatever rank it has.
#pragma once

#include "elimination.h"
#include "passes.h"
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

// What `GradedQr` gives for M V, where M is `Stiff`. Elimination leaves nothing of a heavy row that
// depends on others, or on the basis `beside`, to which M's columns are orthogonal.
inline Matrix QrByElimination(const Matrix& M, const Rounding& rounding, const Matrix& beside,
                              const Matrix& V, const Matrix& Q, const Matrix& Wt) {
  const Index t = beside.rows, rank = V.rows, m = M.rows;
  const Matrix triangle = Zeros(rank, rank);
  const Scratch scratch;
  const Matrix columns = Zeros(t + rank, m), sizes = Zeros(t + rank, m);
  const Matrix given = Zeros(m, M.columns), shares = Zeros(rank, M.columns);
  // An offset is rounded once, while the rest gathers rounding at every step.
  for (Index j = 0; j < M.columns; ++j) {
    for (Index i = 0; i < m; ++i)
      given[i][j] = (rounding.Size(M, i, j) + 3 * std::abs(M[i][j])) / 4;
    for (Index r = 0; r < rank; ++r) shares[r][j] = std::abs(V[r][j]);
  }
  Assign(columns, beside), Assign(columns.Rows(t, t + rank), Dots(V, M));
  Assign(sizes.Rows(t, t + rank), Dots(shares, given));

  const Lu lu(columns, sizes, t);
  const Matrix L = Transpose(lu.Lt);
  const InverseFactors f = Orthonormalize(L, Cross(L, L, Skip::kBelowResult), Zeros(0, t + rank), 0,
                                          false, [](const Matrix& W) { return AllFinite(W); });
  if (!f.HasQ()) return {};
  const Matrix R = Zeros(rank, rank), inner = Cross(f.Q, L);
  for (Index i = 0; i < rank; ++i) {
    for (Index l = i; l < rank; ++l) {
      for (Index j = l; j < rank; ++j) R[i][j] += inner[t + i][t + l] * lu.U[t + l][t + j];
    }
    for (Index j = i; j < rank; ++j) triangle[lu.order[t + j] - t][i] = R[i][j];
    Assign(Wt[i], V[lu.order[t + i] - t], V.columns);
  }
  for (Index i = 0; i < m; ++i) std::copy_n(f.Q[i] + t, rank, Q[i]);
  Substitute(R, Wt.Rows(0, rank));
  return triangle;
}

// The rows that are not zero.
inline Matrix Present(const Matrix& basis) {
  const Matrix rows = Zeros(basis.rows, basis.columns);
  Index count = 0;
  for (Index i = 0; i < basis.rows; ++i) {
    if (Largest(basis[i], basis.columns) > 0) Assign(rows[count++], basis[i], basis.columns);
  }
  return rows.Rows(0, count);
}

// The factors at a ridge, from the QR of M's triangle stacked on the penalty.
inline InverseFactors WithRidge(const InverseFactors& plain, const Matrix& triangle,
                                const Matrix& row_space, double ridge) {
  const Index rank = triangle.rows, k = plain.Wt.rows;
  const Matrix stacked = Zeros(rank, 2 * rank), mixed = Zeros(2 * rank, k), Wt = Zeros(k, k);
  for (Index j = 0; j < rank; ++j) {
    std::copy_n(triangle[j], rank, stacked[j]);
    stacked[j][rank + j] = std::sqrt(ridge);
  }
  GradedQr(stacked, row_space, mixed, Wt);
  return {Wt, plain.M, Times(plain.Q, mixed.Rows(0, rank))};
}

// By construction M's rows are orthogonal to the rows of `null`, and its columns to those of
// `beside`.
inline Pseudoinverse StableRoute(const Matrix& M, const Ridge& ridge, const Rounding& rounding,
                                 const Tolerances& tolerances, const Matrix& null,
                                 const Matrix& beside) {
  const Index k = M.columns;
  const Matrix V = Zeros(k, k);
  Pseudoinverse out;
  const auto [epsilon, accuracy, rtol, strictness] = tolerances;
  const Tolerances strict{strictness * epsilon, accuracy, strictness * rtol};
  out.rank = SplitSpaces(M, Present(null), rounding, strict, V);
  if (out.rank < 0) return out;
  out.null = V.Rows(0, k - out.rank);
  const Matrix row_space = V.Rows(k - out.rank, k);
  out.plain = out.ridged = {Zeros(k, k), M, Zeros(M.rows, k)};
  const auto& [Wt, _, Q] = out.plain;
  Matrix triangle = GradedQr(Dots(row_space, M), row_space, Q, Wt);
  // What the light rows lose is magnified by the condition of the equilibrated M.
  const double *lengths = ColumnNorms(M), *inverse = ColumnNorms(Wt);
  double inflation = 0;
  for (Index j = 0; j < k; ++j) inflation += Square(lengths[j] * inverse[j]) / k;
  if (out.rank && Stiff(M, rounding, Q, tolerances.accuracy / 1024 / std::max(inflation, 1.0))) {
    triangle = QrByElimination(M, rounding, Present(beside), row_space, Q, Wt);
    if (!triangle.data) return out;
  }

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
