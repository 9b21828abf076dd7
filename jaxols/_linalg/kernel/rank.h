// The rank and null space of a matrix, judged once it is equilibrated.
#pragma once

#include "null_vectors.h"
#include "pseudoinverse.h"

namespace jaxols {

inline const double* RowScales(const Matrix& M, const Rounding& rounding, double epsilon) {
  if (rounding.row_scales) return rounding.row_scales;
  double *scales = ZeroRow(M.rows), logs = 0, count = 0;
  for (Index i = 0; i < M.rows; ++i) {
    for (Index j = 0; j < M.columns; ++j) {
      scales[i] = std::max(scales[i], rounding.Size(M, i, j) / rounding.Weight(j));
    }
    if (scales[i] > 0) logs += std::log(scales[i]), ++count;
  }
  // What centering leaves of a constant is noise, and must not be lifted to signal.
  const double typical = std::exp(logs / Nonzero(count));
  for (Index i = 0; i < M.rows; ++i) {
    if (!(scales[i] > 16 * epsilon * typical)) scales[i] = typical;
  }
  return scales;
}

// The transpose of M stacked on the rows that fill in its `known` null space, with rows and columns
// at a common size. `scales` gets what M's columns were divided by.
inline Matrix Equilibrate(const Matrix& M, const Matrix& known, const Rounding& rounding,
                          double epsilon, double* scales) {
  const Matrix even = Zeros(M.columns, M.rows + known.rows);
  const Scratch scratch;
  Assign(even, Transpose(M));
  const double* rows = RowScales(M, rounding, epsilon);
  double *sizes = ZeroRow(even.columns), *tops = ZeroRow(known.rows);
  for (Index r = 0; r < known.rows; ++r) {
    for (Index j = 0; j < M.columns; ++j) {
      tops[r] = std::max(tops[r], std::abs(known[r][j]) / rounding.Weight(j));
    }
  }
  for (Index j = 0; j < M.columns; ++j) {
    const double column = rounding.rows ? rounding.columns[j] : 0;
    for (Index i = 0; i < M.rows; ++i) {
      even[j][i] /= rows[i];
      sizes[i] = std::abs(even[j][i]) + (column != 0 ? rounding.rows[i] / rows[i] * column : 0);
    }
    for (Index r = 0; r < known.rows; ++r) {
      sizes[M.rows + r] = even[j][M.rows + r] = known[r][j] / Nonzero(tops[r]);
    }
    scales[j] = Norm(sizes, even.columns);
    for (Index i = 0; i < even.columns; ++i) even[j][i] /= Nonzero(scales[j]);
  }
  const double top = Nonzero(Largest(scales, M.columns));
  std::replace(scales, scales + M.columns, 0.0, top);
  return even;
}

// The orthogonal complement of some independent rows.
struct Complement {
  Matrix null;      // orthonormal rows
  double* inverse;  // the length of each row of their pseudoinverse
};

inline Complement ComplementOf(const Matrix& rows) {
  const Index rank = rows.rows, k = rows.columns;
  const Qr qr(Copy(rows), false);
  const Matrix basis = qr.Basis(k), inverse = Identity(rank, rank);
  qr.Substitute(inverse);
  return {basis.Rows(rank, k), ColumnNorms(Cross(inverse, basis.Rows(0, rank)))};
}

// The null space of R, whose rows fall in size. It leaves a basis of the rest in the first of them.
// `top` gets its largest singular value, or one.
// A clear gap shows the rank that an SVD would find, at a fraction of the cost.
inline Complement NullSpace(const Matrix& R, const Tolerances& tolerances, double& top) {
  const double* lengths = RowNorms(R);
  const double most = std::max(Norm(lengths, R.rows), 1.0);
  top = std::max(Largest(lengths, R.rows), 1.0);
  Index rank = R.rows;
  double dropped = 0;
  while (rank && std::hypot(dropped, lengths[rank - 1]) <= tolerances.rtol * top) {
    dropped = std::hypot(dropped, lengths[--rank]);
  }
  const Complement guess = ComplementOf(R.Rows(0, rank));
  const double inverse = Norm(guess.inverse, R.columns);
  if (tolerances.rtol * most * inverse < 1 && Square(dropped * inverse) < tolerances.epsilon) {
    return guess;
  }

  Orthogonalize(R);
  const double* values = RowNorms(R);
  top = std::max(Largest(values, R.rows), 1.0);
  rank = 0;
  for (Index i = 0; i < R.rows; ++i) {
    if (values[i] > tolerances.rtol * top) Assign(R[rank++], R[i], R.columns);
  }
  return ComplementOf(R.Rows(0, rank));
}

// Fills V with orthonormal rows: first M's null space, then its row space. Returns the rank, or
// -1 if M's entries overflow. The `known` part of the null space is dense, and is kept apart so
// that the rest can keep its zeros.
inline Index SplitSpaces(const Matrix& M, const Matrix& known, const Rounding& rounding,
                         const Tolerances& tolerances, const Matrix& V) {
  const Scratch scratch;
  const Index k = M.columns;
  const double epsilon = tolerances.epsilon;
  double *scales = ZeroRow(k), top;
  const Matrix even = Equilibrate(M, known, rounding, epsilon, scales);
  if (!AllFinite(even) || !AllFinite(scales, k)) return -1;
  const Qr qr(even, true);
  const Matrix R = Zeros(qr.steps, k);
  for (Index i = 0; i < qr.steps; ++i) {
    for (Index j = i; j < k; ++j) R[i][qr.order[j]] = qr.R(i, j);
  }
  const auto [null, noise] = NullSpace(R, tolerances, top);
  for (Index j = 0; j < k; ++j) {
    noise[j] = std::clamp(32 * epsilon * top * noise[j], 32 * epsilon, std::sqrt(epsilon));
  }
  const Independent rows{R.Rows(0, k - null.rows), top, 2 * epsilon * top, tolerances.rtol * top};
  Assign(V, NullFirst(null, known, scales, noise, rows));
  return std::max<Index>(k - null.rows - known.rows, 0);
}

}  // namespace jaxols
