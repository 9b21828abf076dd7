// Projecting out the unpenalized columns.
#pragma once

#include "products.h"

namespace jaxols {

// The span of the unpenalized columns T, with T† = Wtᵀ basis.
struct Span {
  Matrix basis, Wt, null;
  Index rank = 0;

  // Takes v off the span, and returns the coordinates that it had there.
  Matrix Remove(const Matrix& v) const {
    if (!rank) return Zeros(v.rows, basis.rows);
    if (basis.rows == 1) return Transpose(RemoveOne(v));
    const Matrix along = Dots(v, basis);
    AddProduct(v, along, basis, -1);
    const Matrix again = Dots(v, basis);  // clears the rounding that a large mean leaves behind
    AddProduct(v, again, basis, -1);
    Add(along, again);
    return along;
  }

  // For a span of one vector, with the coordinates as a row. `squares`, if given, gets what is
  // left of each row's. Four rows at a time stay in the first cache through both passes.
  Matrix RemoveOne(const Matrix& v, double* squares = nullptr) const {
    const Matrix along = Zeros(1, v.rows);
    ForRanges(v.rows, 256, kMove * v.columns, [&](Index i, Index end) {
      for (; i + 4 <= end; i += 4) Center<4>(v, i, along[0], squares);
      for (; i < end; ++i) Center<1>(v, i, along[0], squares);
    });
    return along;
  }

  template <int R>
  void Center(const Matrix& v, Index i, double* along, double* squares) const {
    const double* b = basis[0];
    double* rows = v[i];
    const Index stride = v.stride, size = v.columns;
    const auto pass = [&](double (&totals)[R], const auto& term) {
      Vec sums[R] = {};
      for (Index j = 0; j < size; j += kLanes) {
        const Vec direction = At(b + j);
#pragma GCC unroll 4
        for (int r = 0; r < R; ++r) sums[r] += term(r, At(rows + r * stride + j), direction);
      }
#pragma GCC unroll 4
      for (int r = 0; r < R; ++r) totals[r] = Sum(sums[r]);
    };
    double first[R], second[R], left[R];
    pass(first, [&](int, const Vec& x, const Vec& d) { return x * d; });
    pass(second, [&](int r, Vec& x, const Vec& d) { return (x -= first[r] * d) * d; });
    pass(left, [&](int r, Vec& x, const Vec& d) {
      x -= second[r] * d;
      return x * x;
    });
    for (int r = 0; r < R; ++r) along[i + r] = first[r] + second[r];
    if (squares) std::copy_n(left, R, squares + i);
  }

  // The same for the columns of W, with a column of coordinates for each.
  Matrix RemoveFromColumns(const Matrix& W, double* squares) const {
    const Matrix along = Times(basis, W);
    if (basis.rows == 1) {
      const double* again = Subtract(W, along[0], [](const Vec& x, double b) { return x * b; });
      Assign(squares, Subtract(W, again, [](const Vec& x, double) { return x * x; }), W.columns);
      Add(along[0], again, W.columns);
      return along;
    }
    AddProduct(W, Transposed(basis), along, -1);
    const Matrix again = Times(basis, W);
    AddProduct(W, Transposed(basis), again, -1);
    Add(along, again);
    Assign(squares, ColumnSquares(W), W.columns);
    return along;
  }

  // Takes `along` times the one basis vector from W's columns, and sums `term` down what is left.
  template <typename Term>
  const double* Subtract(const Matrix& W, const double* along, const Term& term) const {
    constexpr Index kPiece = 8192, kBand = 32;
    const Matrix sums = Zeros((W.rows - 1) / kPiece + 1, W.columns);
    ForRanges(W.rows, kPiece, kMove * W.columns, [&](Index first, Index last) {
      const double* b = basis[0];
      const Index stride = W.stride;
      for (Index top = first; top < last; top += kBand) {
        for (Index j = 0; j < W.columns; j += kLanes) {
          Vec sum = {};
          const Vec slope = At(along + j);
          double* x = W[top] + j;
          for (Index i = top, end = std::min(top + kBand, last); i < end; ++i, x += stride) {
            sum += term(At(x) -= b[i] * slope, b[i]);
          }
          At(sums[first / kPiece] + j) += sum;
        }
      }
    });
    for (Index i = 1; i < sums.rows; ++i) Add(sums[0], sums[i], W.columns);
    return sums[0];
  }
};

}  // namespace jaxols
