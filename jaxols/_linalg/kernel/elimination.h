// Elimination with complete pivoting, as `pivoted_lu` in `decompositions.py` does it.
#pragma once

#include "orthogonal.h"

namespace jaxols {

// A[:, order] = L U, for the A whose columns are the rows of the matrix given. `sizes` holds what
// each entry was computed from, and one that cancels to its rounding counts as zero. Both are
// overwritten. The `leading` columns go first.
class Lu {
 public:
  Lu(const Matrix& columns, const Matrix& sizes, Index leading)
      : Lt(columns),
        U(Zeros(columns.rows, columns.rows)),
        order(Count(columns.rows)),
        sizes_(sizes),
        merits_(ZeroRow(columns.rows)) {
    for (Index j = 0; j < Lt.rows; ++j) {
      ForEach(Lt.rows - j, 2 * kMove * Lt.columns, [&](Index after) { Measure(j + after, j); });
      Swap(j, std::max_element(merits_ + j, merits_ + (j < leading ? leading : Lt.rows)) - merits_);
      Eliminate(j);
    }
  }

  const Matrix Lt, U;
  Index* const order;

 private:
  static constexpr double kNoise = 8 * kEpsilon;

  bool Above(Index j, Index i, double times) const {
    return std::abs(Lt[j][i]) > times * kNoise * sizes_[j][i];
  }

  // Entries somewhat above the threshold are rounding too, if their row has nothing larger from the
  // `first` column on.
  double Clean(Index j, Index i, Index first) const {
    bool real = Above(j, i, 4);
    for (Index c = first; !real && c < Lt.rows && Above(j, i, 1); ++c) real = Above(c, i, 4);
    return real ? Lt[j][i] : 0;
  }

  void Measure(Index j, Index first) const {
    double merit = 0;
    for (Index i = 0; i < Lt.columns; ++i) merit = std::max(merit, std::abs(Clean(j, i, first)));
    merits_[j] = merit;
  }

  void Swap(Index j, Index best) const {
    if (best == j) return;
    for (const Matrix& A : {Lt, sizes_}) std::swap_ranges(A[j], A[j] + A.columns, A[best]);
    for (Index i = 0; i < j; ++i) std::swap(U[i][j], U[i][best]);
    std::swap(order[j], order[best]), std::swap(merits_[j], merits_[best]);
  }

  void Eliminate(Index j) const {
    const Index m = Lt.columns;
    const bool strict = merits_[j] > 0;  // rounding serves where nothing else is left
    double* multiples = Lt[j];
    for (Index i = 0; strict && i < m; ++i) multiples[i] = Clean(j, i, j);
    const auto smaller = [](double a, double b) { return std::abs(a) < std::abs(b); };
    const Index row = std::max_element(multiples, multiples + m, smaller) - multiples;
    const double pivot = U[j][j] = multiples[row];
    for (Index i = 0; i < m; ++i) multiples[i] /= pivot;
    ForEach(Lt.rows - j - 1, 4 * kMove * m, [&](Index after) {
      const Index c = j + 1 + after;
      const double entry = U[j][c] = !strict || Above(c, row, 1) ? Lt[c][row] : 0;
      const double size = sizes_[c][row], ratio = std::abs(entry / pivot);
      Add(Lt[c], multiples, m, -entry);
      Lt[c][row] = 0;
      for (Index i = 0; i < m; ++i) {
        sizes_[c][i] =
            std::max({sizes_[c][i], size * std::abs(multiples[i]), ratio * sizes_[j][i]});
      }
    });
  }

  const Matrix sizes_;
  double* const merits_;
};

}  // namespace jaxols
