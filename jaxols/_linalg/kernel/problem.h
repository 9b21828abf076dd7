// One least-squares problem as the caller gave it, and its weighted columns.
#pragma once

#include "arrays.h"
#include "real_directions.h"

namespace jaxols {

// What a call's problems share.
struct Options {
  std::vector<Index> free, penalized;  // a column past X's last is one of ones
  bool intercept, wide, may_repair, ranked, default_rtol;
  Solver solver;
  double accuracy;
  double least_cutoff;  // the size below which a computed entry is zero, whatever `rtol` is
  double offset_noise;  // the relative rounding noise to allow in a column before centering
  DirectionTest directions;

  // A row for each response, in the order of X's columns.
  Matrix InOrder(const Coefficients& parts) const {
    if (free.empty()) return parts.penalized;
    const Matrix all = Zeros(parts.free.rows, parts.penalized.columns + parts.free.columns);
    for (Index r = 0; r < all.rows; ++r) {
      for (Index j = 0; j < parts.penalized.columns; ++j) {
        all[r][penalized[j]] = parts.penalized[r][j];
      }
      for (Index j = 0; j < parts.free.columns; ++j) all[r][free[j]] = parts.free[r][j];
    }
    return all;
  }
};

template <typename Real>
struct Problem {
  Part<const Real> X, weights, ridge, rtol;
  const Options& options;
  Index least_rank = 0;  // that it is known to have
  Index left_out = -1;   // a row to treat as one of weight zero

  static bool Allowed(double value) { return value >= 0 && std::isfinite(value); }
  double Root(Index i) const {
    return weights && Allowed(*weights[i]) ? std::sqrt(double{*weights[i]}) : 1;
  }
  double Penalty() const { return ridge && Allowed(*ridge.data) ? *ridge.data : 0; }

  // Lists the rows of positive weight, and says whether all but those rows of X is valid.
  bool FindLiveRows(Design& design) const {
    bool valid = *rtol.data >= 0 && *rtol.data < 1 && (!ridge || Allowed(*ridge.data));
    Index* live = Allocate<Index>(X.rows);
    double* root = ZeroRow(X.rows);
    for (Index i = 0; i < X.rows; ++i) {
      valid &= !weights || Allowed(*weights[i]);
      if (i == left_out || (weights && *weights[i] == 0)) {
        valid &= AllFinite(X[i], X.columns);
      } else {
        live[design.n] = i, root[design.n++] = Root(i);
      }
    }
    design.live = live, design.root = root;
    return valid && design.n > 0;
  }

  // The given columns of `A`, weighted, as rows.
  static Matrix ColumnsAsRows(const Part<const Real>& A, const Index* columns, Index count,
                              const Design& design) {
    const Matrix out = Zeros(count, design.n);
    ForRanges(design.n, 512, kMove * (count + 1), [&](Index start, Index end) {
      for (Index r = 0; r < count; ++r) {
        const Index j = columns ? columns[r] : r;
        for (Index i = start; i < end; ++i) {
          out[r][i] = design.root[i] * (j < A.columns ? A[design.live[i]][j] : 1);
        }
      }
    });
    return out;
  }

  // The penalized columns, weighted, with the short side along the rows.
  Matrix Penalized(const Design& design) const {
    const Index* columns = options.penalized.data();
    const Index q = static_cast<Index>(options.penalized.size());
    if (options.wide) {
      return FromColumns(q, design.n, q < X.columns ? columns : nullptr,
                         [&](Index i) { return Scaled<Real>{X[design.live[i]], design.root[i]}; });
    }
    const Matrix M = Uninitialized(design.n, q);
    ForRanges(q ? design.n : 0, 1024, kMove * q, [&](Index start, Index end) {
      for (Index i = start; i < end; ++i) {
        const Real* row = X[design.live[i]];
        At(M[i] + M.stride - kLanes) = Vec{};
        if (q == X.columns) Convert(row, q, M[i], design.root[i]);
        for (Index j = 0; q < X.columns && j < q; ++j) M[i][j] = design.root[i] * row[columns[j]];
      }
    });
    return M;
  }

  double Entry(Index i, Index j) const { return j < X.columns ? X[i][j] : 1; }

  // All the columns, penalized ones first, as the rows of a matrix. They are not weighted.
  Matrix AsGiven(const Design& design) const {
    const Matrix columns = Zeros(options.penalized.size() + options.free.size(), design.n);
    Index row = 0;
    for (const auto* list : {&options.penalized, &options.free}) {
      for (const Index j : *list) {
        for (Index i = 0; i < design.n; ++i) columns[row][i] = Entry(design.live[i], j);
        ++row;
      }
    }
    return columns;
  }

  // Factors again with a lower cutoff while a direction is dropped that rounding does not explain.
  // Only arithmetic that is wider than the data can see below the cutoff.
  Design Factor(Solver solver, bool ranked) const {
    const DirectionTest& test = options.directions;
    for (double strictness = 1;; strictness *= test.stricter) {
      const Design design = FactorAt(solver, ranked, strictness);
      const bool may_lower = sizeof(Real) < sizeof(double) && options.default_rtol &&
                             design.status == kStable && strictness > test.strictest;
      if (!may_lower) return design;
      if (design.Rank() >= least_rank && !DropsRealDirection(AsGiven(design), design, test))
        return design;
    }
  }

  Design FactorAt(Solver solver, bool ranked, double strictness) const {
    Design design;
    design.wide = options.wide, design.weighted = bool{weights};
    design.ridge = {Penalty() > 0, Penalty(), Penalty() > 0 && !ranked};
    design.tolerances = {std::numeric_limits<Real>::epsilon(), options.accuracy, *rtol.data};
    design.spanned = std::min(8 * design.tolerances.epsilon, options.offset_noise);
    if (!FindLiveRows(design)) return design;
    const Matrix Tt = ColumnsAsRows(X, options.free.data(), options.free.size(), design);
    const double share = options.offset_noise / std::max<double>(*rtol.data, options.offset_noise);
    const auto finite = [&] { return AllFinite(X.data, X.Size()); };
    Factorize(Tt, Penalized(design), solver, share, strictness, finite, design);
    return design;
  }
};

}  // namespace jaxols
