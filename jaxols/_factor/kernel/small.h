// Steps that many statistics take on small matrices: `elementary.py` and `roots.py`.
#pragma once

#include "arrays.h"
#include "orthogonal.h"

namespace jaxols {

// The matrix where it lies if it is of doubles and its rows need no padding, or else a copy.
template <typename Real>
Matrix View(const Part<const Real>& part) {
  if constexpr (std::is_same_v<Real, double>) {
    if (part.columns % kLanes == 0) {
      return {const_cast<double*>(part.data), part.rows, part.columns, part.columns};
    }
  }
  return Load(part);
}

template <typename Real>
Left AsLeft(const Part<const Real>& part, bool turn) {
  Left A = Matrix{};
  if constexpr (std::is_same_v<Real, double>) {
    A = Left(part.data, part.columns, 1);
  } else {
    A = Load(part);
  }
  return turn ? Left(A.data, 1, A.row_step) : A;
}

template <typename Real>
Matrix Turned(const Part<const Real>& A) {
  return FromColumns(A.columns, A.rows, nullptr, [&](Index j) { return Scaled<Real>{A[j], 1}; });
}

template <typename Real>
void Multiply(const Part<const Real>& A, const Part<const Real>& B, bool turn_left, bool turn_right,
              Real* out) {
  const Index rows = turn_left ? A.columns : A.rows, columns = turn_right ? B.rows : B.columns;
  if (columns == 1 && rows > 1) {  // a vector fills the lanes only as a row
    const Matrix x = Load(Part<const Real>{B.data, 1, B.Size(), true});
    return Convert((turn_left ? Times(x, View(A)) : Dots(x, View(A))).data, rows, out);
  }
  const bool symmetric = A.data == B.data && rows == columns && turn_left != turn_right;
  const Matrix C = Zeros(rows, columns);
  AddProduct(C, AsLeft(A, turn_left), turn_right ? Turned(B) : View(B), 1,
             symmetric ? Skip::kBelowResult : Skip::kNothing);
  for (Index i = 0; i < rows; ++i, out += columns) {
    Convert(C[i], columns, out);
    for (Index j = 0; symmetric && j < i; ++j) out[j] = static_cast<Real>(C[j][i]);
  }
}

template <typename Real>
void Measure(const Part<const Real>& part, bool down, bool squared, Real* out) {
  const bool single = down && part.columns == 1;
  const Matrix A = View(single ? Part<const Real>{part.data, 1, part.rows, true} : part);
  if (down && !single) return Convert(squared ? ColumnSquares(A) : ColumnNorms(A), A.columns, out);
  for (Index i = 0; i < A.rows; ++i) {
    out[i] = static_cast<Real>(squared ? Squares(A[i], A.columns) : Norm(A[i], A.columns));
  }
}

// Turns A's rows until they are orthogonal, and V's rows with them. Returns their lengths.
inline double* Diagonalize(const Matrix& A, const Matrix& V) {
  const double scale = std::max(Largest(A), std::numeric_limits<double>::min());
  Assign(A, A, 1 / scale);
  Sweep(A, V);
  double* lengths = RowNorms(A);
  Assign(lengths, lengths, A.rows, scale);
  return lengths;
}

// The roots of K + BᵀB's eigenvalues, where K's below `floor` are zero, and in V's rows its
// vectors.
template <typename Real>
double* RootsOfEigenvalues(const Part<const Real>& K, double floor, const Part<const Real>& B,
                           const Matrix& V) {
  const Index k = K.rows;
  const Matrix A = Zeros(k, k);
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j < k; ++j) A[i][j] = 0.5 * Finite(K[i][j]) + 0.5 * Finite(K[j][i]);
  }
  double* roots = ZeroRow(k);
  if (k * Largest(A) > floor) {
    const double* sizes = Diagonalize(A, V);
    for (Index i = 0; i < k; ++i) {
      if (sizes[i] > floor && Dot(A[i], V[i], k) > 0) roots[i] = std::sqrt(sizes[i]);
    }
  }
  if (std::all_of(B.data, B.data + B.Size(), [](Real x) { return x == 0; })) return roots;
  const Matrix stacked = Zeros(k, k + B.rows);
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j < k; ++j) stacked[i][j] = roots[j] * V[j][i];
    for (Index j = 0; j < B.rows; ++j) stacked[i][k + j] = Finite(B[j][i]);
  }
  Assign(V, Identity(k, k));
  return Diagonalize(stacked, V);
}

// Vᵀ diag(weight(i)) V.
template <typename Real, typename Weight>
void StoreSpectral(const Part<Real>& part, const Matrix& V, const Weight& weight) {
  if (!part) return;
  const Matrix weighted = Uninitialized(V.rows, V.columns);
  for (Index i = 0; i < V.rows; ++i) Assign(weighted[i], V[i], V.columns, weight(i));
  Store(part, Cross(V, weighted));
}

}  // namespace jaxols
