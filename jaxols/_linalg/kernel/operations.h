// The kernel's operations: each a loop over the problems of a batch.
#pragma once

#include <tuple>

#include "polish.h"
#include "refits.h"
#include "results.h"
#include "selection.h"
#include "small.h"

namespace jaxols {

// Roughly the multiply-adds in factoring a matrix of this shape.
template <typename Real>
double CostOf(const Part<Real>& A) {
  return 4000 + (std::min(A.rows, A.columns) + 4 * kMove) * static_cast<double>(A.Size());
}

template <typename Body>
void ForProblems(const Arrays& arrays, double cost, const Body& body) {
  ForEach(arrays.Count(), cost, [&](Index i) {
    const Scratch scratch;
    body(i);
  });
}

// Stores the Qs that are wanted, and gives a tall design's leverages without and with its ridge.
template <typename Real>
std::pair<const double*, const double*> Leverages(const Design& design, bool wanted,
                                                  const Part<Real>& Q, const Part<Real>& ridged_Q) {
  const double* base = wanted && !design.wide ? design.span_leverage : nullptr;
  const Index* places = design.wide ? nullptr : design.live;
  const bool ridged = design.ridge.value > 0 && design.inverse.ranked;
  const double* plain = VisitQ(design.inverse.plain, base, Q, places);
  const double* other = VisitQ(design.inverse.ridged, ridged ? base : nullptr, ridged_Q, places);
  return {plain, ridged ? other : plain};
}

// A tall design needs X's own projector where one minus the leverage cancels.
inline bool NeedsRank(const Design& design, const double* leverage) {
  return !design.inverse.ranked && leverage &&
         1 - Largest(leverage, design.n) < CancellationFloor(design);
}

// `factorize`, and `fit` if the call has a y.
template <typename Real>
void Fit(const Arrays& arrays, const Options& options) {
  const auto X = arrays.In<Real>("problem.X"), weights = arrays.In<Real>("problem.weights"),
             ridge = arrays.In<Real>("problem.ridge"), rtol = arrays.In<Real>("problem.rtol"),
             least_rank = arrays.In<Real>("problem.least_rank"), y = arrays.In<Real>("y");
  const FactorFields<Real> factors{arrays, y(0) ? "factors." : ""};
  const SolutionFields<Real> solution{arrays};
  const Wanted& wanted = solution.wanted;
  const bool stored = arrays.Wants(factors.prefix);
  const bool diagonal =
      wanted.loo || factors.null_diagonal(0) || factors.null_error(0) || factors.high_leverage(0);

  ForProblems(arrays, CostOf(X(0)), [&](Index i) {
    const Index least = least_rank(i) ? static_cast<Index>(*least_rank(i).data) : 0;
    const Problem<Real> problem{X(i), weights(i), ridge(i), rtol(i), options, least};
    Design design = problem.Factor(options.solver, options.ranked);
    const auto leverages = [&]() -> std::pair<const double*, const double*> {
      if (!design.Ok() || !(stored || diagonal)) return {};
      return Leverages(design, diagonal, factors.inverse.Q(i), factors.inverse.ridged_Q(i));
    };
    auto [plain, leverage] = leverages();
    if (NeedsRank(design, leverage)) {
      design = problem.Factor(options.solver, true);
      std::tie(plain, leverage) = leverages();
    }
    const double cutoff = std::max(design.tolerances.rtol, options.least_cutoff);
    NullDiagonal null{};
    if (design.Ok() && diagonal) null = FindNullDiagonal(problem, design, plain, cutoff);
    if (stored) factors.Write(i, problem, design, null);

    const Part<const Real> given = y(i);
    if (!given) return;
    solution.WriteData(i, given);
    if (!AllFinite(given.data, given.Size())) return solution.WriteFailure(i, kBadInput);
    if (!design.Ok()) return solution.WriteFailure(i, design.status);
    const Matrix v = problem.ColumnsAsRows(given, nullptr, given.columns, design);
    Solution found = design.wide ? SolveWide(design, v, null, wanted)
                                 : SolveTall(design, v, null, leverage, wanted);
    if (wanted.loo) RefitDoubtfulRows(problem, design, v, null, found);
    if constexpr (std::is_same_v<Real, double>) Polish(problem, given, v, design, found.coef);
    solution.Write(i, problem, given, design, found);
  });
}

// `noisy_pseudoinverse`: the stable route on a matrix whose columns have a known noise.
template <typename Real>
void NoisyPseudoinverse(const Arrays& arrays) {
  const auto M = arrays.In<Real>("M"), sizes = arrays.In<Real>("sizes"),
             rtol = arrays.In<Real>("rtol");
  const PseudoinverseFields<Real> fields(arrays, "");
  ForProblems(arrays, 8 * CostOf(M(0)), [&](Index i) {
    const Matrix A = Load(M(i));
    double *ones = ZeroRow(A.rows), *columns = ZeroRow(A.columns);
    std::fill_n(ones, A.rows, 1);
    Convert(sizes(i).data, A.columns, columns, 1 / std::sqrt(A.rows));
    const Tolerances tolerances{std::numeric_limits<Real>::epsilon(), 1, *rtol(i).data};
    const Pseudoinverse found = StableRoute(A, {}, {ones, columns, ones}, tolerances,
                                            Zeros(0, A.columns), Zeros(0, A.rows));
    if (!found.found) return fields.WriteZeros(i);
    VisitQ(found.plain, nullptr, fields.Q(i), nullptr);
    fields.Write(i, found, {}, nullptr);
  });
}

// `whitener`: L⁻¹ for K = LLᵀ if its rounding error is below `limit`, and zeros otherwise.
template <typename Real>
void Whitener(const Arrays& arrays, double limit) {
  const auto K = arrays.In<Real>("K"), scale = arrays.In<Real>("scale");
  const auto inverse = arrays.Out<Real>("C");
  const auto trusted = arrays.Out<bool>("trusted");
  ForProblems(arrays, CostOf(K(0)) / 4, [&](Index i) {
    const Matrix upper = Transpose(Load(K(i)));
    double* sizes = Diagonal(upper);
    if (const auto given = scale(i)) Convert(given.data, upper.rows, sizes);
    const Matrix C = InverseFactor(upper);
    const double inflation = Dot(sizes, ColumnSquares(C), C.rows);
    const bool ok = 2 * std::numeric_limits<Real>::epsilon() * inflation < limit;
    trusted(i).Fill(ok);
    Store(inverse(i), C.Rows(0, ok ? C.rows : 0));
  });
}

// `product`.
template <typename Real>
void Products(const Arrays& arrays, bool turn_left, bool turn_right) {
  const auto A = arrays.In<Real>("A"), B = arrays.In<Real>("B");
  const auto C = arrays.Out<Real>("");
  ForProblems(arrays, 2000 + A(0).Size() * (C(0).columns + 2 * kMove),
              [&](Index i) { Multiply(A(i), B(i), turn_left, turn_right, C(i).data); });
}

// `plain_lengths`.
template <typename Real>
void Lengths(const Arrays& arrays, bool down, bool squared) {
  const auto a = arrays.In<Real>("a");
  const auto found = arrays.Out<Real>("");
  ForProblems(arrays, 500 + 2 * kMove * a(0).Size(),
              [&](Index i) { Measure(a(i), down, squared, found(i).data); });
}

// `off_span`.
template <typename Real>
void OffSpan(const Arrays& arrays) {
  const auto basis = arrays.In<Real>("basis"), v = arrays.In<Real>("v");
  const auto found = arrays.Out<Real>("");
  ForProblems(arrays, 2000 + 4 * (kMove + basis(0).columns) * v(0).Size(),
              [&](Index i) { Project(basis(i), v(i), found(i)); });
}

// `inverse_root`.
template <typename Real>
void InverseRoot(const Arrays& arrays) {
  const auto K = arrays.In<Real>("K"), floor = arrays.In<Real>("floor"), B = arrays.In<Real>("B");
  const auto root = arrays.Out<Real>("root"), null = arrays.Out<Real>("null"),
             values = arrays.Out<Real>("values"), vectors = arrays.Out<Real>("vectors");
  ForProblems(arrays, 16 * CostOf(K(0)), [&](Index i) {
    const Matrix V = Identity(K(i).rows, K(i).rows);
    const double* s = RootsOfEigenvalues(K(i), *floor(i).data, B(i), V);
    StoreSpectral(root(i), V, [&](Index j) { return s[j] > 0 ? 1 / s[j] : 0; });
    StoreSpectral(null(i), V, [&](Index j) { return s[j] == 0; });
    for (Index j = 0; j < values(i).rows; ++j) *values(i)[j] = static_cast<Real>(1 / Nonzero(s[j]));
    if (const auto part = vectors(i)) Store(part, Transpose(V));
  });
}

// `largest`.
template <typename Real>
void LargestInColumns(const Arrays& arrays) {
  const auto values = arrays.In<Real>("values");
  const auto depth = arrays.In<std::int32_t>("depth");
  const auto found = arrays.Out<Real>("");
  ForProblems(arrays, 100 + 4 * kMove * values(0).Size(),
              [&](Index i) { KthLargest(values(i), *depth(i).data, found(i).data); });
}

// `gram_schmidt`, for no more rows than columns.
template <typename Real>
void GramSchmidt(const Arrays& arrays) {
  const auto A = arrays.In<Real>("A");
  const auto found = arrays.Out<Real>("");
  ForProblems(arrays, 4 * CostOf(A(0)), [&](Index i) {
    const Qr qr(Load(A(i)), false);
    const Matrix Q = qr.Basis(qr.steps);
    for (Index j = 0; j < Q.rows; ++j) Assign(Q[j], Q[j], Q.columns, qr.R(j, j) < 0 ? -1 : 1);
    Store(found(i), Q);
  });
}

// `principal_rows`.
template <typename Real>
void PrincipalRows(const Arrays& arrays) {
  const auto A = arrays.In<Real>("A");
  const auto found = arrays.Out<Real>("");
  ForProblems(arrays, 16 * CostOf(A(0)), [&](Index i) {
    const Matrix rows = Load(A(i));
    Orthogonalize(rows);
    Store(found(i), rows);
  });
}

}  // namespace jaxols
