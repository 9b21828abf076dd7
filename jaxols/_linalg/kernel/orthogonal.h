// Orthogonal decompositions: Householder's QR and Jacobi's SVD.
#pragma once

#include <numeric>

#include "lapack.h"
#include "products.h"

namespace jaxols {

inline Index* Count(Index size) {
  Index* indices = Allocate<Index>(size);
  std::iota(indices, indices + size, Index{0});
  return indices;
}

// x -= tau (x·v) v, for R rows x at a time.
template <int R>
void Mirror(double* rows, Index stride, const double* v, Index size, double tau) {
  Vec sums[R] = {};
  for (Index j = 0; j < size; j += kLanes) {
#pragma GCC unroll 4
    for (int r = 0; r < R; ++r) sums[r] += At(rows + r * stride + j) * At(v + j);
  }
  double along[R];
#pragma GCC unroll 4
  for (int r = 0; r < R; ++r) along[r] = tau * Sum(sums[r]);
  for (Index j = 0; j < size; j += kLanes) {
    const Vec direction = At(v + j);
#pragma GCC unroll 4
    for (int r = 0; r < R; ++r) At(rows + r * stride + j) -= along[r] * direction;
  }
}

// A[:, order] = Q R, for the A whose columns are the rows of the matrix given, which it overwrites.
// As in LAPACK, row j then holds column j of R, and after it the j-th reflection.
class Qr {
 public:
  Qr(const Matrix& columns, bool pivot)
      : steps(std::min(columns.rows, columns.columns)),
        order(Count(columns.rows)),
        a_(columns),
        tau_(ZeroRow(steps)) {
    if (lapack::Takes(a_)) {
      lapack::Triangularize(a_, tau_, order, pivot);
    } else {
      Triangularize(pivot);
    }
  }

  const Index steps;
  Index* const order;

  double R(Index i, Index j) const { return i <= j ? a_[j][i] : 0; }

  // The first `count` columns of Q, at least `steps` of them, as rows.
  Matrix Basis(Index count) const {
    const Matrix Q = Identity(count, a_.columns);
    if (steps > lapack::kOrder && lapack::Takes(Q)) {
      Assign(Q, a_.Rows(0, steps));
      lapack::FormBasis(Q, tau_, steps);
      return Q;
    }
    const Scratch scratch;
    double* v = ZeroRow(a_.columns);
    for (Index j = steps - 1; j >= 0; --j) Reflect(j, Q.Rows(j, count), v);
    return Q;
  }

  // Overwrites V, which has `steps` rows, by R⁻ᵀ V.
  void Substitute(const Matrix& V) const {
    for (Index top = 0; top < steps; top += 16) {
      const Index end = std::min(top + 16, steps);
      AddProduct(V.Rows(top, end), a_.Rows(top, end), V.Rows(0, top), -1);
      for (Index j = top; j < end; ++j) {
        for (Index i = top; i < j; ++i) Add(V[j], V[i], V.columns, -R(i, j));
        for (Index c = 0; c < V.columns; ++c) V[j][c] /= R(j, j);
      }
    }
  }

 private:
  // Row j from entry `from` on, in `v`, with zeros back to the whole vector where it returns.
  Index Tail(Index j, Index from, double* v) const {
    const Index start = RoundDown(std::min(from, a_.columns - 1));
    Assign(v + start, a_[j] + start, a_.columns - start);
    std::fill(v + start, v + from, 0.0);
    return start;
  }

  double TailNorm(Index j, Index from, double* v) const {
    const Index start = Tail(j, from, v);
    return Norm(v + start, a_.columns - start);
  }

  void Reflect(Index j, const Matrix& rows, double* v) const {
    if (tau_[j] == 0) return;
    const Index start = Tail(j, j, v), size = a_.columns - start;
    v[j] = 1;
    const Matrix tails = rows.Columns(start, a_.columns);
    ForRanges(rows.rows, 8, kMove * size, [&](Index i, Index end) {
      for (; i + 4 <= end; i += 4) Mirror<4>(tails[i], tails.stride, v + start, size, tau_[j]);
      for (; i < end; ++i) Mirror<1>(tails[i], tails.stride, v + start, size, tau_[j]);
    });
  }

  void MakeReflection(Index j, double* v) {
    const double head = a_[j][j], tail = TailNorm(j, j + 1, v);
    if (tail == 0) return;
    const double length = -std::copysign(std::hypot(head, tail), head);
    tau_[j] = (length - head) / length;
    a_[j][j] = length;
    for (Index i = j + 1; i < a_.columns; ++i) a_[j][i] /= head - length;
  }

  void Triangularize(bool pivot) {
    const Scratch scratch;
    const Index count = a_.rows;
    double *v = ZeroRow(a_.columns), *left = RowNorms(a_), *measured = RowNorms(a_);
    for (Index j = 0; j < steps; ++j) {
      const Index best = pivot ? std::max_element(left + j, left + count) - left : j;
      if (best != j) {
        std::swap_ranges(a_[j], a_[j] + a_.columns, a_[best]);
        std::swap(order[j], order[best]);
        left[best] = left[j], measured[best] = measured[j];
      }
      MakeReflection(j, v);
      Reflect(j, a_.Rows(j + 1, count), v);
      for (Index i = j + 1; pivot && i < count; ++i) {
        if (left[i] == 0) continue;
        // Subtracting squares cancels, so a length is measured again (Drmač and Bujanović, 2008).
        left[i] *= std::sqrt(std::max(1 - Square(a_[i][j] / left[i]), 0.0));
        if (left[i] <= 1e-4 * measured[i]) left[i] = measured[i] = TailNorm(i, j + 1, v);
      }
    }
  }

  const Matrix a_;
  double* const tau_;
};

inline void Turn(double* a, double* b, Index size, double cosine, double sine) {
  for (Index j = 0; j < size; j += kLanes) {
    const Vec x = At(a + j), y = At(b + j);
    At(a + j) = cosine * x - sine * y;
    At(b + j) = sine * x + cosine * y;
  }
}

// Turns rows i and j of A until they are orthogonal, and V's with them; false if they were.
inline bool Rotate(const Matrix& A, const Matrix& V, Index i, Index j, double* squares) {
  const double aa = squares[i], bb = squares[j], ab = Dot(A[i], A[j], A.columns);
  if (!(std::abs(ab) > kEpsilon * std::sqrt(A.columns * aa) * std::sqrt(bb))) return false;
  const double cotangent = (bb - aa) / (2 * ab), size = std::abs(cotangent);
  const double secant = size < 1 / kEpsilon ? std::sqrt(1 + size * size) : size;
  const double t = std::copysign(1.0, cotangent) / (size + secant), c = 1 / std::sqrt(1 + t * t);
  Turn(A[i], A[j], A.columns, c, c * t), Turn(V[i], V[j], V.columns, c, c * t);
  squares[i] = Squares(A[i], A.columns), squares[j] = Squares(A[j], A.columns);
  return true;
}

// Jacobi's rotations, until the rows of A, whose entries are of moderate size, are orthogonal.
inline void Sweep(const Matrix& A, const Matrix& V) {
  const Scratch scratch;
  double* squares = ZeroRow(A.rows);
  for (Index i = 0; i < A.rows; ++i) squares[i] = Squares(A[i], A.columns);
  bool moved = true;
  for (int sweep = 0; moved && sweep < 60; ++sweep) {
    moved = false;
    // The same turns as row by row, in an order in which few wait for the one before.
    for (Index sum = 1; sum < 2 * A.rows; ++sum) {
      for (Index i = std::max<Index>(sum + 1 - A.rows, 0), j = sum - i; i < j; ++i, --j) {
        if (std::min(squares[i], squares[j]) >= kSafeSquare) moved |= Rotate(A, V, i, j, squares);
      }
    }
  }
}

// Replaces A = U Σ Vᵀ by Σ Vᵀ, in any order.
inline void Orthogonalize(const Matrix& A) {
  if (A.rows <= A.columns && lapack::Takes(A) && lapack::Orthogonalize(A)) return;
  Sweep(A, Zeros(A.rows, 0));
}

}  // namespace jaxols
