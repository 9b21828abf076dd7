// Matrices of doubles, and the vector loops along their rows.
//
// Rows are padded with zeros to a whole number of vectors, so that no loop has a remainder.
// A set of vectors, such as the responses or a basis, is held as the rows of a matrix.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "scratch.h"
#include "threads.h"

namespace jaxols {

constexpr Index kLanes = JAXOLS_LANES;

typedef double Vec __attribute__((vector_size(8 * kLanes), aligned(8), may_alias));

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
// Sums of squares between this and its inverse have lost nothing to underflow or overflow.
constexpr double kSafeSquare = std::numeric_limits<double>::min() / kEpsilon;
// What moving one number costs, in multiply-adds.
constexpr double kMove = 8;

inline Vec& At(double* x) { return *reinterpret_cast<Vec*>(x); }
inline const Vec& At(const double* x) { return *reinterpret_cast<const Vec*>(x); }
constexpr Index RoundDown(Index i) { return i / kLanes * kLanes; }
constexpr Index RoundUp(Index i) { return RoundDown(i + kLanes - 1); }
constexpr double Square(double x) { return x * x; }
constexpr bool IsSafeSquare(double x) { return x > kSafeSquare && x < 1 / kSafeSquare; }
constexpr double Nonzero(double x) { return x == 0 ? 1 : x; }

inline double Sum(const Vec& v) {
  double even = v[0], odd = v[1];
  for (Index i = 2; i < kLanes; i += 2) even += v[i], odd += v[i + 1];
  return even + odd;
}

// A view. Blocks must start at a whole vector, and end at one or at the last column.
struct Matrix {
  double* data = nullptr;
  Index rows = 0, columns = 0, stride = 0;

  double* operator[](Index i) const { return data + i * stride; }
  Matrix Rows(Index start, Index end) const {
    return {(*this)[start], end - start, columns, stride};
  }
  Matrix Columns(Index start, Index end) const { return {data + start, rows, end - start, stride}; }
};

inline Matrix Uninitialized(Index rows, Index columns) {
  static double nothing;  // a design without unpenalized columns has a dozen empty matrices
  if (!columns) return {&nothing, rows, 0, 0};
  return {Allocate<double>(rows, RoundUp(columns)), rows, columns, RoundUp(columns)};
}

inline Matrix Zeros(Index rows, Index columns) {
  const Matrix A = Uninitialized(rows, columns);
  if (rows && columns) std::memset(A.data, 0, sizeof(double) * rows * A.stride);
  return A;
}

inline double* ZeroRow(Index size) { return Zeros(1, size).data; }

inline Matrix Identity(Index rows, Index columns) {
  const Matrix A = Zeros(rows, columns);
  for (Index i = 0; i < std::min(rows, columns); ++i) A[i][i] = 1;
  return A;
}

inline void Assign(double* to, const double* from, Index size, double scale = 1) {
  for (Index j = 0; j < size; j += kLanes) At(to + j) = scale * At(from + j);
}

inline void Assign(const Matrix& to, const Matrix& from, double scale = 1) {
  for (Index i = 0; i < from.rows; ++i) Assign(to[i], from[i], from.columns, scale);
}

inline Matrix Copy(const Matrix& A, double scale = 1) {
  const Matrix copy = Uninitialized(A.rows, A.columns);
  Assign(copy, A, scale);
  return copy;
}

inline void Add(double* to, const double* from, Index size, double scale = 1) {
  for (Index j = 0; j < size; j += kLanes) At(to + j) += scale * At(from + j);
}

inline void Add(const Matrix& to, const Matrix& from, double scale = 1) {
  for (Index i = 0; i < from.rows; ++i) Add(to[i], from[i], from.columns, scale);
}

// Numbers that lie in a row, and what to multiply them by.
template <typename Real>
struct Scaled {
  const Real* values;
  double scale;
};

// The matrix whose column j holds `column(j)`, at the given `places` if there are any.
template <typename Column>
Matrix FromColumns(Index rows, Index columns, const Index* places, const Column& column) {
  const Matrix A = Uninitialized(rows, columns);
  const auto fill = [&](Index start, Index end, const auto& place) {
    const Index stride = A.stride;
    for (Index j = 0; j < columns; j += kLanes) {
      decltype(column(j).values) from[kLanes], ahead[kLanes];
      Vec scale;
      for (Index l = 0; l < kLanes; ++l) {
        const auto given = column(std::min(j + l, columns - 1));
        from[l] = given.values, scale[l] = given.scale;
        ahead[l] = column(std::min(j + l + 2 * kLanes, columns - 1)).values;
      }
      double* to = A[start] + j;
      for (Index i = start; i < end; ++i, to += stride) {
        const Index k = place(i);
        // Rows this short end before the processor's own prefetching would start.
        __builtin_prefetch(ahead[i % kLanes] + k);
        Vec values;
        for (Index l = 0; l < kLanes; ++l) values[l] = from[l][k];
        At(to) = scale * values;
      }
    }
    for (Index i = start; columns < stride && i < end; ++i) {
      for (Index l = 1; l < kLanes; ++l) {
        if (stride - l >= columns) A[i][stride - l] = 0;
      }
    }
  };
  ForRanges(rows, 256, kMove * columns, [&](Index start, Index end) {
    if (places) return fill(start, end, [&](Index i) { return places[i]; });
    fill(start, end, [](Index i) { return i; });
  });
  return A;
}

inline Matrix Transpose(const Matrix& A) {
  return FromColumns(A.columns, A.rows, nullptr, [&](Index j) { return Scaled<double>{A[j], 1}; });
}

// The sum of `term(j)` over the vectors of a row, in four chains that hide an addition's latency.
template <typename Term>
[[gnu::always_inline]] inline double SumOver(Index size, const Term& term) {
  Vec sums[4] = {};
  Index j = 0;
  for (; j + 3 * kLanes < size; j += 4 * kLanes) {
    for (Index c = 0; c < 4; ++c) sums[c] += term(j + c * kLanes);
  }
  for (; j < size; j += kLanes) sums[0] += term(j);
  return Sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

inline double Dot(const double* a, const double* b, Index size) {
  return SumOver(size, [&](Index j) { return At(a + j) * At(b + j); });
}

inline double Squares(const double* a, Index size, double scale = 1) {
  return SumOver(size, [&](Index j) { return (scale * At(a + j)) * (scale * At(a + j)); });
}

// The largest magnitude, passing over NaN.
inline double Largest(const double* a, Index size) {
  double top = 0;
  for (Index j = 0; j < size; ++j) top = std::max(top, std::abs(a[j]));
  return top;
}

inline double Largest(const Matrix& A) {
  double top = 0;
  for (Index i = 0; i < A.rows; ++i) top = std::max(top, Largest(A[i], A.columns));
  return top;
}

// A length that neither overflows nor underflows.
inline double Norm(const double* a, Index size) {
  const double squares = Squares(a, size);
  if (IsSafeSquare(squares)) return std::sqrt(squares);
  const double top = Nonzero(Largest(a, size));
  return top * std::sqrt(SumOver(size, [&](Index j) {
           const Vec scaled = At(a + j) / top;
           return scaled * scaled;
         }));
}

inline double* ColumnSquares(const Matrix& A) {
  double* sums = ZeroRow(A.columns);
  for (Index start = 0; start < A.rows; start += 16) {
    const Index end = std::min(start + 16, A.rows);
    for (Index j = 0; j < A.columns; j += kLanes) {
      Vec sum = {};
      for (Index i = start; i < end; ++i) sum += At(A[i] + j) * At(A[i] + j);
      At(sums + j) += sum;
    }
  }
  return sums;
}

inline double* RowNorms(const Matrix& A) {
  double* norms = ZeroRow(A.rows);
  for (Index i = 0; i < A.rows; ++i) norms[i] = Norm(A[i], A.columns);
  return norms;
}

inline double ColumnNorm(const Matrix& A, Index j) {
  const Scratch scratch;
  double* column = ZeroRow(A.rows);
  for (Index i = 0; i < A.rows; ++i) column[i] = A[i][j];
  return Norm(column, A.rows);
}

inline double* ColumnNorms(const Matrix& A) {
  double* norms = ColumnSquares(A);
  for (Index j = 0; j < A.columns; ++j) {
    norms[j] = IsSafeSquare(norms[j]) ? std::sqrt(norms[j]) : ColumnNorm(A, j);
  }
  return norms;
}

template <typename Real>
bool AllFinite(const Real* values, Index size) {
  int bad = 0;  // without an early exit, the loop is vectorized
  for (Index j = 0; j < size; ++j) bad |= !(values[j] - values[j] == 0);
  return !bad;
}

inline bool AllFinite(const Matrix& A) {
  for (Index i = 0; i < A.rows; ++i) {
    if (!AllFinite(A[i], A.columns)) return false;
  }
  return true;
}

}  // namespace jaxols
