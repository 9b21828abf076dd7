// Steps that many statistics take on small matrices: `elementary.py` and `roots.py`.
#pragma once

#include "arrays.h"
#include "orthogonal.h"
#include "span.h"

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

// The sum of `term(i, j)` over A's rows, for each column. `term` takes numbers and vectors alike.
// This and `AlongRows` read A where it lies, as padding it would cost more than the sum.
template <typename Term>
double* DownColumns(const Part<const double>& A, const Term& term) {
  double* sums = ZeroRow(A.columns);
  if (A.columns < kLanes) {
    for (Index i = 0; i < A.rows; ++i) {
      for (Index j = 0; j < A.columns; ++j) sums[j] += term(i, A[i][j]);
    }
    return sums;
  }
  const Index whole = RoundDown(A.columns), last = A.columns - kLanes;
  Vec tail = {};  // which overlaps the whole vectors
  for (Index top = 0; top < A.rows; top += 8) {
    const auto band = [&](Index j) {
      Vec halves[2] = {};
      if (top + 8 <= A.rows) {
#pragma GCC unroll 8
        for (Index i = 0; i < 8; ++i) halves[i % 2] += term(top + i, At(A[top + i] + j));
      } else {
        for (Index i = top; i < A.rows; ++i) halves[0] += term(i, At(A[i] + j));
      }
      return halves[0] + halves[1];
    };
    for (Index j = 0; j < whole; j += kLanes) At(sums + j) += band(j);
    if (whole < A.columns) tail += band(last);
  }
  for (Index j = whole; j < A.columns; ++j) sums[j] = tail[j - last];
  return sums;
}

// Each row's product with `other(i)`.
template <typename Other>
double* AlongRows(const Part<const double>& A, const Other& other) {
  double* sums = ZeroRow(A.rows);
  const Index whole = RoundDown(A.columns);
  for (Index top = 0; top < A.rows; top += 4) {
    const double *a[4], *b[4];
    Vec parts[4] = {};
    for (Index r = 0; r < 4; ++r) {
      const Index i = std::min(top + r, A.rows - 1);
      a[r] = A[i], b[r] = other(i);
    }
    for (Index j = 0; j < whole; j += kLanes) {
#pragma GCC unroll 4
      for (Index r = 0; r < 4; ++r) parts[r] += At(a[r] + j) * At(b[r] + j);
    }
#pragma GCC unroll 4
    for (Index r = 0; r < 4; ++r) {
      double sum = Sum(parts[r]);
      for (Index j = whole; j < A.columns; ++j) sum += a[r][j] * b[r][j];
      sums[std::min(top + r, A.rows - 1)] = sum;
    }
  }
  return sums;
}

// In double precision, without padding.
template <typename Real>
Part<const double> Doubles(const Part<const Real>& A) {
  if constexpr (std::is_same_v<Real, double>) {
    return A;
  } else {
    double* copy = Allocate<double>(A.Size());
    Convert(A.data, A.Size(), copy);
    return {copy, A.rows, A.columns, true};
  }
}

// A x, or Aᵀ x if `turn`.
inline const double* TimesVector(const Part<const double>& A, const double* x, bool turn) {
  if (A.columns == 1 && A.rows > 1) return TimesVector({A.data, 1, A.rows, true}, x, !turn);
  if (turn) return DownColumns(A, [&](Index i, auto a) { return x[i] * a; });
  return AlongRows(A, [&](Index) { return x; });
}

// Whether A is upper triangular, as W is after one Cholesky pass.
template <typename Real>
bool IsUpper(const Part<const Real>& A) {
  for (Index i = 1; i < A.rows; ++i) {
    if (std::any_of(A[i], A[i] + std::min(i, A.columns), [](Real x) { return x != 0; }))
      return false;
  }
  return true;
}

template <typename Real>
void Multiply(const Part<const Real>& A, const Part<const Real>& B, bool turn_left, bool turn_right,
              Real* out) {
  const Index rows = turn_left ? A.columns : A.rows, columns = turn_right ? B.rows : B.columns;
  if (columns == 1 || rows == 1) {
    const auto a = Doubles(A), b = Doubles(B);
    return Convert(
        columns == 1 ? TimesVector(a, b.data, turn_left) : TimesVector(b, a.data, !turn_right),
        rows * columns, out);
  }
  const bool symmetric = A.data == B.data && rows == columns && turn_left != turn_right;
  const Matrix C = Zeros(rows, columns);
  const Skip skip = symmetric                  ? Skip::kBelowResult
                    : !turn_left && IsUpper(A) ? Skip::kBelowLeft
                                               : Skip::kNothing;
  AddProduct(C, AsLeft(A, turn_left), turn_right ? Turned(B) : View(B), 1, skip);
  for (Index i = 0; i < rows; ++i, out += columns) {
    Convert(C[i], columns, out);
    for (Index j = 0; symmetric && j < i; ++j) out[j] = static_cast<Real>(C[j][i]);
  }
}

template <typename Real>
void Measure(const Part<const Real>& part, bool down, bool squared, Real* out) {
  if (down && part.columns == 1)
    return Measure<Real>({part.data, 1, part.rows, true}, false, squared, out);
  const Part<const double> A = Doubles(part);
  const Index count = down ? A.columns : A.rows;
  double* sums = down ? DownColumns(A, [](Index, auto a) { return a * a; })
                      : AlongRows(A, [&](Index i) { return A[i]; });
  if (squared) return Convert(sums, count, out);
  if (!std::all_of(sums, sums + count, IsSafeSquare)) {
    return Convert(down ? ColumnNorms(Load(A)) : RowNorms(Load(A)), count, out);
  }
  for (Index i = 0; i < count; ++i) out[i] = static_cast<Real>(std::sqrt(sums[i]));
}

// v's residuals on the orthonormal columns of `basis`, whose other columns are zero.
template <typename Real>
void Project(const Part<const Real>& basis, const Part<const Real>& v, const Part<Real>& out) {
  const Span span{Turned(basis), {}, {}, basis.columns};
  if (v.columns == 1) {
    const Matrix row = Load(Part<const Real>{v.data, 1, v.rows, true});
    span.Remove(row);
    return Convert(row[0], v.rows, out.data);
  }
  const Matrix rest = Load(v);
  span.RemoveFromColumns(rest, ZeroRow(v.columns));
  Store(out, rest);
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
  // The rotations are quicker on its triangle.
  const Qr qr(stacked, false);
  const Matrix triangle = Zeros(k, k);
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j <= i; ++j) triangle[i][j] = qr.R(j, i);
  }
  Assign(V, Identity(k, k));
  return Diagonalize(triangle, V);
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
