// SciPy's LAPACK, which takes over the stable route's large decompositions.
#pragma once

#include <limits>
#include <mutex>
#include <stdexcept>

#include "matrix.h"

namespace jaxols::lapack {

// Above this order, blocked code wins by enough to be worth a result that varies with its threads.
constexpr Index kOrder = 256;

struct Routines {
  void (*geqrf)(int*, int*, double*, int*, double*, double*, int*, int*);
  void (*geqp3)(int*, int*, double*, int*, int*, double*, double*, int*, int*);
  void (*orgqr)(int*, int*, int*, double*, int*, double*, double*, int*, int*);
  void (*gesdd)(char*, int*, int*, double*, int*, double*, double*, int*, double*, int*, double*,
                int*, int*, int*);
};

inline std::atomic<const Routines*> routines = nullptr;

// LAPACK counts in 32 bits, and a matrix past that stays with the kernel's own loops.
inline bool Takes(const Matrix& A) {
  return std::min(A.rows, A.columns) > kOrder && routines &&
         8 * A.rows * A.stride < std::numeric_limits<int>::max();
}

// Its own threads fill the cores, so calls take turns.
inline std::mutex turn;

// Runs `call(work, size, info)` with the workspace that it asks for, and says if it succeeded.
template <typename Call>
bool Run(const Call& call) {
  const std::lock_guard lock(turn);
  const Scratch scratch;
  double wanted = 0;
  int size = -1, info = 0;
  call(&wanted, &size, &info);
  size = static_cast<int>(wanted);
  call(Allocate<double>(size), &size, &info);
  return info == 0;
}

// To LAPACK, the rows of a `Matrix` are columns.
struct Shape {
  int m, n, stride;
  explicit Shape(const Matrix& A)
      : m(static_cast<int>(A.columns)),
        n(static_cast<int>(A.rows)),
        stride(static_cast<int>(A.stride)) {}
};

inline void Triangularize(const Matrix& A, double* tau, Index* order, bool pivot) {
  Shape s(A);
  int* pivots = Allocate<int>(s.n);
  std::fill_n(pivots, s.n, 0);
  Run([&](double* work, int* size, int* info) {
    if (!pivot) return routines.load()->geqrf(&s.m, &s.n, A.data, &s.stride, tau, work, size, info);
    routines.load()->geqp3(&s.m, &s.n, A.data, &s.stride, pivots, tau, work, size, info);
  });
  for (Index j = 0; pivot && j < s.n; ++j) order[j] = pivots[j] - 1;
}

inline void FormBasis(const Matrix& A, double* tau, Index reflections) {
  Shape s(A);
  int k = static_cast<int>(reflections);
  Run([&](double* work, int* size, int* info) {
    routines.load()->orgqr(&s.m, &s.n, &k, A.data, &s.stride, tau, work, size, info);
  });
}

// Replaces A, which has no more rows than columns, by Σ Vᵀ; or leaves it, and gives false.
inline bool Orthogonalize(const Matrix& A) {
  const Scratch scratch;
  const Matrix V = Copy(A), U = Uninitialized(A.rows, A.rows);
  Shape s(V), u(U);
  char overwrite = 'O';
  double* values = Allocate<double>(s.n);
  int* integers = Allocate<int>(8, s.n);
  const bool converged = Run([&](double* work, int* size, int* info) {
    routines.load()->gesdd(&overwrite, &s.m, &s.n, V.data, &s.stride, values, V.data, &s.stride,
                           U.data, &u.stride, work, size, integers, info);
  });
  for (Index i = 0; converged && i < A.rows; ++i) Assign(A[i], V[i], A.columns, values[i]);
  return converged;
}

}  // namespace jaxols::lapack
