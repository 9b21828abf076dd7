// A last Newton step on a tall design's coefficients, with sums in more than double precision.
//
// Rounding costs an ill-conditioned fit with large residuals the square of its condition number,
// on either route. The gradient Xᵀ(y - X b), taken from the data as given, wins that back.
#pragma once

#include "leverage.h"
#include "problem.h"

namespace jaxols {

// An unevaluated sum of two numbers, or of two vectors of them.
template <typename T>
struct Compensated {
  T high = {}, low = {};

  void Add(const T& term) {  // Knuth's error-free sum
    const T sum = high + term, taken = sum - high;
    low += (high - (sum - taken)) + (term - taken);
    high = sum;
  }

  // The product of two leading halves is exact, and the rest is too small to need care.
  void AddProduct(const T& a, const T& b) {
    const T a_half = LeadingHalf(a), b_half = LeadingHalf(b);
    Add(a_half * b_half);
    low += a_half * (b - b_half) + (a - a_half) * b;
  }

  static T LeadingHalf(T x) {
    std::uint64_t bits[sizeof(T) / 8];
    std::memcpy(bits, &x, sizeof(T));
    for (std::uint64_t& lane : bits) lane &= ~std::uint64_t{0} << 27;
    std::memcpy(&x, bits, sizeof(T));
    return x;
  }
};

typedef double Lanes __attribute__((vector_size(8 * kLanes)));

// Xᵀ w (y - X b) for one response, in the order of X's columns.
inline double* PreciseGradient(const Problem<double>& problem, const Part<const double>& y,
                               Index response, const double* b, Index p, const Design& design) {
  double *x = ZeroRow(p), *high = ZeroRow(p), *low = ZeroRow(p);
  x[p - 1] = 1;
  for (Index k = 0; k < design.n; ++k) {
    const Index i = design.live[k];
    std::copy_n(problem.X[i], problem.X.columns, x);
    Compensated<Lanes> fitted;
    for (Index j = 0; j < p; j += kLanes) fitted.AddProduct(Lanes(At(x + j)), Lanes(At(b + j)));
    Compensated<double> error{y[i][response]}, weighted;
    for (Index l = 0; l < kLanes; ++l) error.Add(-fitted.high[l]), error.low -= fitted.low[l];
    const double weight = problem.weights ? *problem.weights[i] : 1;
    weighted.Add(error.high), weighted.Add(error.low);
    error = {0, weight * weighted.low};
    error.AddProduct(weight, weighted.high);
    for (Index j = 0; j < p; j += kLanes) {
      Compensated<Lanes> sum{At(high + j), At(low + j) + error.low * At(x + j)};
      sum.AddProduct(Lanes(At(x + j)), error.high - Lanes{});
      At(high + j) = sum.high, At(low + j) = sum.low;
    }
  }
  Add(high, low, p);
  return high;
}

// Whether rounding has cost about three digits: by collinearity, or in a free coefficient that is
// the small difference of large terms.
inline bool LostDigits(const Design& design, const Coefficients& coef, Index response) {
  const Index q = coef.penalized.columns;
  if (design.status == kStable || design.inverse.plain.HasQ() ||
      design.inverse.error > 1e3 * kEpsilon * q)
    return true;
  for (Index t = 0; t < coef.free.columns; ++t) {
    double terms = 0;
    for (Index j = 0; j < q; ++j)
      terms += std::abs(design.slopes[t][j] * coef.penalized[response][j]);
    if (terms > 1e3 * std::abs(coef.free[response][t])) return true;
  }
  return false;
}

// Whether the sizes are far from the range's ends. The low parts of products underflow long before
// the products do.
inline bool Moderate(const double* sizes, Index count) {
  return std::all_of(sizes, sizes + count, [](double x) { return x > 1e-100 && x < 1e100; });
}

// Each response costs a slow pass over X, which for many of them would outweigh the fit.
constexpr Index kMostPolished = 8;

inline Coefficients NewtonStep(const Problem<double>& problem, const Part<const double>& y,
                               Index response, const Design& design, const Coefficients& b) {
  const Options& options = problem.options;
  const Index q = b.penalized.columns, t = b.free.columns;
  const double* gradient =
      PreciseGradient(problem, y, response, options.InOrder(b)[0], q + t, design);
  const Matrix penalized = Zeros(1, q), free = Zeros(1, t), Wt = design.inverse.plain.Wt;
  for (Index j = 0; j < q; ++j) penalized[0][j] = gradient[options.penalized[j]];
  for (Index j = 0; j < t; ++j) free[0][j] = gradient[options.free[j]];
  AddProduct(penalized, free, design.slopes, -1);
  return design.Assemble(Times(Dots(penalized, Wt), Wt), Dots(free, design.span.Wt));
}

// The sizes of the terms that these coefficients add to the fitted values.
inline double TotalEffect(const Coefficients& b, const double* penalized_norms,
                          const Design& design) {
  double sum = 0;
  for (Index j = 0; j < b.penalized.columns; ++j)
    sum += std::abs(b.penalized[0][j]) * penalized_norms[j];
  for (Index j = 0; j < b.free.columns; ++j) sum += std::abs(b.free[0][j]) * design.free_norms[j];
  return sum;
}

// `v` holds the weighted responses, as rows.
inline void Polish(const Problem<double>& problem, const Part<const double>& y, const Matrix& v,
                   const Design& design, const Coefficients& coef) {
  const Index q = coef.penalized.columns, t = coef.free.columns;
  if (design.wide || design.ridge.given || design.Rank() < q + t || v.rows > kMostPolished) return;
  for (Index r = 0; r < v.rows; ++r) {
    if (!LostDigits(design, coef, r)) continue;
    const Scratch scratch;
    const double* norms = PenalizedNorms(design);
    const bool moderate = Moderate(norms, q) && Moderate(design.free_norms, t) &&
                          Moderate(RowNorms(v.Rows(r, r + 1)), 1);
    if (!moderate) continue;
    const Coefficients b{coef.penalized.Rows(r, r + 1), coef.free.Rows(r, r + 1)};
    const Coefficients step = NewtonStep(problem, y, r, design, b),
                       moved{Copy(b.penalized), Copy(b.free)};
    Add(moved.penalized, step.penalized), Add(moved.free, step.free);
    // The step squares the condition number too, and under steep weights is itself mostly rounding.
    // Then the next is no smaller, and the step is dropped, unless both are b's last digit.
    const Coefficients next = NewtonStep(problem, y, r, design, moved);
    const double last_digit = design.weighted ? 0 : kEpsilon * TotalEffect(b, norms, design);
    const double allowed = std::max(TotalEffect(step, norms, design) / 8, last_digit);
    if (!(TotalEffect(next, norms, design) < allowed)) continue;
    Assign(b.penalized, moved.penalized), Assign(b.free, moved.free);
  }
}

}  // namespace jaxols
