// Writing results as the plain JAX code lays them out. A call names only those that it wants.
#pragma once

#include <string>

#include "problem.h"
#include "solution.h"

namespace jaxols {

// The squared length of each row of Q, added to `base`. It stores Q on the way, if that is wanted.
template <typename Real>
double* VisitQ(const InverseFactors& f, const double* base, const Part<Real>& Q,
               const Index* places) {
  double* squares = base ? ZeroRow(f.M.rows) : nullptr;
  if (f.M.rows < Q.rows) Q.Fill(0);
  if (!Q && !base) return squares;
  f.ForBlocksOfQ([&](Index start, const Matrix& rows) {
    StoreRows(Q, rows, places, start);
    for (Index i = 0; base && i < rows.rows; ++i) {
      squares[start + i] = base[start + i] + Squares(rows[i], rows.columns);
    }
  });
  return squares;
}

// The projector on the span of `rows`, at `places`, and on every other coordinate.
template <typename Real>
void StoreProjector(const Part<Real>& part, const Matrix& rows, const Index* places) {
  if (!part) return;
  const Scratch scratch;
  const Matrix projector = Cross(rows, rows);
  if (!places || projector.rows == part.rows) return Store(part, projector);
  part.Fill(0);
  for (Index i = 0; i < part.rows; ++i) part[i][i] = 1;
  for (Index i = 0; i < projector.rows; ++i) {
    for (Index j = 0; j < projector.rows; ++j) {
      part[places[i]][places[j]] = static_cast<Real>(projector[i][j]);
    }
  }
}

template <typename Real>
struct PseudoinverseFields {
  Field<Real> W, Q, ridged_W, ridged_Q, null, error;
  Field<std::int32_t> rank;
  Field<bool> ridge_covers_null;

  PseudoinverseFields(const Arrays& a, const std::string& prefix)
      : W(a.Out<Real>(prefix + "plain.W")),
        Q(a.Out<Real>(prefix + "plain.Q")),
        ridged_W(a.Out<Real>(prefix + "ridged.W")),
        ridged_Q(a.Out<Real>(prefix + "ridged.Q")),
        null(a.Out<Real>(prefix + "null")),
        error(a.Out<Real>(prefix + "error")),
        rank(a.Out<std::int32_t>(prefix + "rank")),
        ridge_covers_null(a.Out<bool>(prefix + "ridge_covers_null")) {}

  void WriteZeros(Index i) const {
    for (const auto* field : {&W, &Q, &ridged_W, &ridged_Q, &null, &error}) (*field)(i).Fill(0);
    rank(i).Fill(0), ridge_covers_null(i).Fill(false);
  }

  // Writes the factors, except for the Q matrices. `filled` is the null space that the Cholesky
  // route filled in, and `places` says where M's columns belong.
  void Write(Index i, const Pseudoinverse& found, const Span& filled, const Index* places) const {
    const auto store = [&](const Part<Real>& part, const InverseFactors& f) {
      if (!part) return;
      const Scratch scratch;
      const Matrix Wt = Copy(f.Wt);
      if (!f.HasQ()) filled.Remove(Wt);
      Store(part, Transpose(Wt), places);
    };
    store(W(i), found.plain), store(ridged_W(i), found.ridged);
    StoreProjector(null(i), found.null, places);
    error(i).Fill(found.error), rank(i).Fill(found.rank);
    ridge_covers_null(i).Fill(found.ridge_covers_null);
  }
};

template <typename Real>
struct FactorFields {
  const Arrays& a;
  const std::string prefix;
  Field<Real> X = a.Out<Real>(prefix + "X"), root = a.Out<Real>(prefix + "root"),
              ridge = a.Out<Real>(prefix + "ridge"), rtol = a.Out<Real>(prefix + "rtol"),
              basis = a.Out<Real>(prefix + "span.basis"), W = a.Out<Real>(prefix + "span.W"),
              null = a.Out<Real>(prefix + "span.null"), slopes = a.Out<Real>(prefix + "slopes"),
              null_diagonal = a.Out<Real>(prefix + "null_diagonal"),
              null_error = a.Out<Real>(prefix + "null_error");
  Field<std::int32_t> rank = a.Out<std::int32_t>(prefix + "rank"),
                      status = a.Out<std::int32_t>(prefix + "status"),
                      span_rank = a.Out<std::int32_t>(prefix + "span.rank"),
                      high_leverage = a.Out<std::int32_t>(prefix + "high_leverage");
  PseudoinverseFields<Real> inverse{a, prefix + "inverse."};

  // The problem, with harmless values in place of bad ones.
  void WriteProblem(Index i, const Problem<Real>& problem) const {
    const Part<Real> clean = X(i), roots = root(i);
    const Index p = problem.X.columns;
    ForRanges(clean.rows, 64, kMove * p, [&](Index start, Index end) {
      for (Index r = start; r < end; ++r) {
        std::transform(problem.X[r], problem.X[r] + p, clean[r], [](Real x) { return Finite(x); });
        std::fill(clean[r] + p, clean[r] + clean.columns, Real{1});
      }
    });
    for (Index r = 0; r < roots.rows; ++r) *roots[r] = static_cast<Real>(problem.Root(r));
    ridge(i).Fill(problem.Penalty()), rtol(i).Fill(*problem.rtol.data);
  }

  // Writes the factors, except for the Q matrices.
  void Write(Index i, const Problem<Real>& problem, const Design& design,
             const NullDiagonal& diagonal) const {
    WriteProblem(i, problem);
    status(i).Fill(design.status), high_leverage(i).Fill(problem.X.rows);
    null_diagonal(i).Fill(0), null_error(i).Fill(0);
    if (!design.Ok()) {
      for (const auto* field : {&basis, &W, &null, &slopes}) (*field)(i).Fill(0);
      rank(i).Fill(0), span_rank(i).Fill(0);
      return inverse.WriteZeros(i);
    }
    const Span& span = design.span;
    rank(i).Fill(design.Rank()), span_rank(i).Fill(span.rank);
    if (const auto part = basis(i)) Store(part, Transpose(span.basis), design.live);
    if (const auto part = W(i)) Store(part, Transpose(span.Wt));
    StoreProjector(null(i), span.null, nullptr);
    Store(slopes(i), design.slopes);
    inverse.Write(i, design.inverse, design.wide ? span : Span{},
                  design.wide ? design.live : nullptr);
    if (const auto part = null_diagonal(i)) {
      Store(part, {diagonal.values, design.n, 1, 1}, design.live);
    }
    if (const auto part = null_error(i))
      Store(part, {diagonal.errors, design.n, 1, 1}, design.live);
    const auto rows = high_leverage(i);
    for (Index r = 0; r < std::min(rows.rows, diagonal.count); ++r) {
      *rows[r] = static_cast<std::int32_t>(design.live[diagonal.rows[r]]);
    }
  }
};

template <typename Real>
struct SolutionFields {
  static constexpr Real kNan = std::numeric_limits<Real>::quiet_NaN();
  const Arrays& a;
  Field<Real> coef = a.Out<Real>("solution.coef"), intercept = a.Out<Real>("solution.intercept"),
              residuals = a.Out<Real>("solution.residuals"), y = a.Out<Real>("solution.y"),
              loo = a.Out<Real>("solution.loo.residuals"),
              weighted_loo = a.Out<Real>("solution.loo.weighted"),
              loo_norms = a.Out<Real>("solution.loo.norms");
  Field<bool> defined = a.Out<bool>("solution.loo.defined"),
              one = a.Out<bool>("solution.loo.has_leverage_one"),
              refitted = a.Out<bool>("solution.loo.refitted");
  Field<std::int32_t> status = a.Out<std::int32_t>("solution.status");
  Wanted wanted{bool{residuals(0)},
                loo(0) || weighted_loo(0) || loo_norms(0) || defined(0) || one(0) || refitted(0),
                bool{loo_norms(0)}};

  void WriteFailure(Index i, Status why) const {
    for (const auto* field : {&coef, &intercept, &residuals, &loo}) (*field)(i).Fill(kNan);
    status(i).Fill(why);
  }

  // What holds whether or not the fit succeeds.
  void WriteData(Index i, const Part<const Real>& given) const {
    if (const auto clean = y(i)) {
      std::transform(given.data, given.data + given.Size(), clean.data,
                     [](Real x) { return Finite(x); });
    }
    weighted_loo(i).Fill(0), loo_norms(i).Fill(0), defined(i).Fill(true), one(i).Fill(false);
    refitted(i).Fill(false);
  }

  // At the rows of weight zero, both kinds of residual are y minus its prediction.
  void WriteDeletedRows(Index i, const Problem<Real>& problem, const Part<const Real>& given,
                        const Matrix& all) const {
    const Part<Real> parts[] = {residuals(i), loo(i)};
    if (!problem.weights || (!parts[0] && !parts[1])) return;
    Index *deleted = Allocate<Index>(given.rows), count = 0;
    for (Index row = 0; row < given.rows; ++row) {
      if (*problem.weights[row] == 0) deleted[count++] = row;
    }
    ForRanges(count, 64, (all.rows + kMove) * all.columns, [&](Index start, Index end) {
      const Scratch scratch;
      const Matrix x = Zeros(end - start, all.columns);
      for (Index k = 0; k < x.rows; ++k) {
        x[k][all.columns - 1] = 1;
        Convert(problem.X[deleted[start + k]], problem.X.columns, x[k]);
      }
      const Matrix predicted = Dots(x, all);
      for (const auto& part : parts) {
        for (Index k = 0; part && k < x.rows; ++k) {
          const Index row = deleted[start + k];
          for (Index r = 0; r < all.rows; ++r) {
            part[row][r] = static_cast<Real>(given[row][r] - predicted[k][r]);
          }
        }
      }
    });
  }

  void WriteRows(Index i, const Design& design, const Solution& found) const {
    const Part<Real> plain = residuals(i), held = loo(i), weighted = weighted_loo(i);
    if (!wanted.residuals && !wanted.loo) return;
    const Part<Real> norms = loo_norms(i);
    const Part<bool> exists = defined(i), alone = one(i), doubted = refitted(i);
    for (Index k = 0; k < design.n; ++k) {
      const Index row = design.live[k];
      const double scale = 1 / design.root[k];
      const bool known = wanted.loo && found.defined[k];
      const bool sure = known && !(found.unrepaired && found.refitted[k]);
      for (Index r = 0; r < found.residuals.rows; ++r) {
        if (plain) plain[row][r] = static_cast<Real>(scale * found.residuals[r][k]);
        if (held) held[row][r] = sure ? static_cast<Real>(scale * found.loo[r][k]) : kNan;
        if (weighted && known) weighted[row][r] = static_cast<Real>(found.loo[r][k]);
      }
      if (norms && known) *norms[row] = static_cast<Real>(found.loo_norms[k]);
      if (exists) *exists[row] = known;
      if (alone) *alone[row] = found.one[k];
      if (doubted) *doubted[row] = found.refitted[k];
    }
    if (found.unrepaired) weighted.Fill(kNan);
  }

  void Write(Index i, const Problem<Real>& problem, const Part<const Real>& given,
             const Design& design, const Solution& found) const {
    const Matrix all = problem.options.InOrder(found.coef);
    if (!AllFinite(all) || (sizeof(Real) < 8 && Largest(all) > std::numeric_limits<Real>::max())) {
      return WriteFailure(i, kOverflow);
    }
    status(i).Fill(design.status);
    const Part<Real> coefs = coef(i), last = intercept(i);
    for (Index r = 0; r < all.rows; ++r) {
      for (Index j = 0; j < coefs.rows; ++j) coefs[j][r] = static_cast<Real>(all[r][j]);
      if (last) {
        last.data[r] = problem.options.intercept ? static_cast<Real>(all[r][all.columns - 1]) : 0;
      }
    }
    WriteRows(i, design, found);
    WriteDeletedRows(i, problem, given, all);
  }
};

}  // namespace jaxols
