// Refitting without each row at which the shortcut doubts itself, as `loo_map.py` does.
#pragma once

#include "solution.h"

namespace jaxols {

// The size of a typical residual, in y's units. It is robust, so that inaccurate residuals cannot
// excuse the others.
inline double Typical(const Design& design, const double* loo, const double* rest) {
  double most = 0, roots = 0;
  for (Index i = 0; i < design.n; ++i) most += std::abs(rest[i]) / design.root[i] / design.n;
  for (Index i = 0; i < design.n; ++i) {
    roots += std::sqrt(std::min(most, std::abs(loo[i]) / design.root[i]));
  }
  return Square(roots / design.n);
}

// Marks the rows at which `error(i)`, in response r, is too large.
template <typename Error>
void Doubt(const Design& design, const Matrix& y, const Solution& found, Index r,
           const Error& error, bool* doubtful) {
  const Scratch scratch;
  const double limit = design.tolerances.accuracy / 4;
  double typical = -1;  // few problems need it
  for (Index i = 0; i < design.n; ++i) {
    const double size = std::abs(found.loo[r][i]);
    if (error(i) <= limit * size) continue;
    if (typical < 0) typical = Typical(design, found.loo[r], design.OffSpan(y.Rows(r, r + 1))[0]);
    doubtful[i] |= !(error(i) <= limit * (size + design.root[i] * typical));
  }
}

inline void DoubtInverseGram(const Design& design, const Matrix& y, const Solution& found,
                             bool* doubtful) {
  const auto over = [&](Index i) {
    return design.wide && design.weighted ? 1 / design.root[i] : 1;
  };
  const auto share = [&](Index i) { return kEpsilon * std::abs(found.exposure[i]) * over(i); };
  for (Index i = 0; i < design.n; ++i) {
    const double least = design.wide ? 1 : std::sqrt(found.loo_norms[i]);
    doubtful[i] |= !(share(i) * found.top * over(i) <= design.tolerances.accuracy / 4 * least);
  }
  for (Index r = 0; r < y.rows; ++r) {
    Doubt(design, y, found, r, [&](Index i) { return share(i) * found.spread[r]; }, doubtful);
  }
}

// The rounding error in row i of N multiplies the whole residual vector, so it matters most where
// residual i is small, as at high leverage.
inline void DoubtNull(const Design& design, const Matrix& y, const NullDiagonal& null,
                      const Solution& found, bool* doubtful) {
  for (Index i = 0; i < design.n; ++i)
    doubtful[i] |= null.errors[i] > design.tolerances.accuracy / 4;
  for (Index r = 0; r < y.rows; ++r) {
    // `errors` is for the data's precision, and this rounding is the kernel's own.
    const double size = Norm(found.residuals[r], design.n) * kEpsilon / design.tolerances.epsilon;
    const auto error = [&](Index i) {
      return null.values[i] > 0 ? null.errors[i] * size / std::sqrt(null.values[i] * design.n) : 0;
    };
    Doubt(design, y, found, r, error, doubtful);
  }
}

// Row k of the leave-one-out map from a factorization without that row. `rest` is y off the span.
template <typename Real>
void Refit(Problem<Real> problem, const Design& design, Index k, const Matrix& rest,
           const Solution& found) {
  const Scratch scratch;
  problem.left_out = design.live[k];
  problem.least_rank = design.ridge.value > 0 ? 0 : design.Rank() - found.one[k];
  const Design others = problem.Factor(kAuto, true);
  found.defined[k] = others.Ok() && others.span.rank == design.span.rank;
  if (!found.defined[k]) return;
  const auto entries = [&](const std::vector<Index>& columns) {
    const Matrix x = Zeros(1, columns.size());
    for (Index j = 0; j < x.columns; ++j) {
      x[0][j] = design.root[k] * problem.Entry(problem.left_out, columns[j]);
    }
    return x;
  };
  const Options& options = problem.options;
  const double* a = others.SolveTransposed({entries(options.penalized), entries(options.free)})[0];
  double* m = ZeroRow(design.n);
  for (Index i = 0; i < design.n; ++i) m[i] = i == k ? 1 : -a[i - (i > k)];
  for (Index r = 0; r < rest.rows; ++r) found.loo[r][k] = Dot(m, rest[r], design.n);
  if (found.loo_norms) found.loo_norms[k] = Squares(m, design.n);
  found.one[k] = others.Rank() < design.Rank();
}

// Settles `one` and `defined`, and refits the doubtful rows.
template <typename Real>
void RefitDoubtfulRows(const Problem<Real>& problem, const Design& design, const Matrix& y,
                       const NullDiagonal& null, Solution& found) {
  const Index n = design.n;
  bool* doubtful = found.refitted = Allocate<bool>(3 * n);
  found.one = doubtful + n, found.defined = doubtful + 2 * n;
  std::fill_n(doubtful, n, false);
  std::transform(null.values, null.values + n, found.one, [](double N_ii) { return N_ii == 0; });
  std::fill_n(found.defined, n, true);
  for (Index i = 0; design.span.rank && i < n; ++i) found.defined[i] = !design.Essential(i);
  if (null.count && !design.NullIsZero()) DoubtNull(design, y, null, found, doubtful);
  if (found.exposure) DoubtInverseGram(design, y, found, doubtful);
  if (std::count(found.defined, found.defined + n, false)) {
    // A row may only seem essential, as a heavy one does.
    const bool* alone = FindOutstanding(problem, design, {&problem.options.free}).alone;
    for (Index i = 0; i < n; ++i) doubtful[i] = found.defined[i] ? doubtful[i] : !alone[i];
  }
  if (!std::count(doubtful, doubtful + n, true)) return;
  if (!problem.options.may_repair) {
    found.unrepaired = true;
    return;
  }
  const Matrix rest = design.OffSpan(y);
  for (Index i = 0; i < n; ++i) {
    if (doubtful[i]) Refit(problem, design, i, rest, found);
  }
}

}  // namespace jaxols
