// Null vectors of an equilibrated matrix, taken back to its own units, as in `null_vectors.py`.
#pragma once

#include "orthogonal.h"

namespace jaxols {

// Rows whose null space is sought, their norm, the rounding in a product with them, and the size
// of one that counts as zero.
struct Independent {
  Matrix E;
  double top, rounding, cutoff;
};

// Writes the nearest vector that is null and has zeros where `null` is below `bar` times its
// `noise`, by conjugate gradients. Returns whether there is one.
inline bool WithZeros(const Independent& rows, const double* null, const double* noise, double bar,
                      const Matrix& found) {
  const Scratch scratch;
  const Index k = found.columns, rank = rows.E.rows;
  const Matrix removed = Zeros(1, k), direction = Zeros(1, k);
  Index largest = 0;  // held like the zeros, or the whole vector could shrink away
  for (Index j = 0; j < k; ++j) {
    found[0][j] = std::abs(null[j]) > bar * noise[j] ? null[j] : 0;
    removed[0][j] = (found[0][j] - null[j]) / rows.rounding;
    if (std::abs(null[j]) > std::abs(null[largest])) largest = j;
  }
  if (rows.top * Norm(removed[0], k) <= 1) return true;
  const Matrix misfit = Dots(removed, rows.E);
  double left = Squares(misfit[0], rank), before = 1;
  for (int step = 0; step < 8 && left > 1; ++step) {
    const Matrix gradient = Times(misfit, rows.E);
    for (Index j = 0; j < k; ++j) gradient[0][j] *= found[0][j] != 0 && j != largest;
    const double slope = Squares(gradient[0], k);
    if (!(slope > 1e-6 * Square(rows.top) * left)) break;
    Assign(direction, direction, slope / before), Add(direction, gradient);
    const Matrix change = Dots(direction, rows.E);
    const double length = slope / Squares(change[0], rank);
    Add(found, direction, -rows.rounding * length), Add(misfit, change, -length);
    left = Squares(misfit[0], rank), before = slope;
  }
  return std::sqrt(left) * rows.rounding <= rows.cutoff;
}

// Orthonormal rows, the first of which span `null` once its scales are undone, and the next
// `known`.
inline Matrix NullFirst(const Matrix& null, const Matrix& known, const double* scales,
                        const double* noise, const Independent& rows) {
  const Index count = null.rows, k = null.columns;
  const Matrix clean = Zeros(count + known.rows, k);
  Index* places = Count(k);
  for (Index i = 0; i < count; ++i) {
    const Scratch scratch;
    const double* squares = ColumnSquares(null);
    const auto merit = [&](Index j) {
      return squares[j] > Square(noise[j]) ? std::sqrt(squares[j]) / scales[j] : 0;
    };
    std::swap(places[i], *std::max_element(places + i, places + k,
                                           [&](Index a, Index b) { return merit(a) < merit(b); }));
    const Matrix direction = Zeros(1, count);
    for (Index r = 0; r < count; ++r) {
      direction[0][r] = null[r][places[i]] / Nonzero(std::sqrt(squares[places[i]]));
    }
    const Matrix vector = Times(direction, null);
    AddProduct(null, Transposed(direction), vector, -1);
    const Matrix found = clean.Rows(i, i + 1);
    for (const double bar : {1.0, 1.0 / 8, 1.0 / 64}) {
      if (WithZeros(rows, vector[0], noise, bar, found)) break;
    }
    for (Index j = 0; j < k; ++j) found[0][j] /= scales[j];
  }
  // With each pivot on the diagonal, a reflection mixes only the columns of its dependency.
  Assign(clean.Rows(count, clean.rows), known);
  const double* reach = ColumnSquares(known);
  std::stable_sort(places + count, places + k,
                   [&](Index a, Index b) { return reach[a] > reach[b]; });
  const Matrix arranged = Zeros(clean.rows, k), V = Zeros(k, k);
  for (Index i = 0; i < clean.rows; ++i) {
    for (Index j = 0; j < k; ++j) arranged[i][j] = clean[i][places[j]];
  }
  const Matrix basis = Qr(arranged, false).Basis(k);
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j < k; ++j) V[i][places[j]] = basis[i][j];
  }
  return V;
}

}  // namespace jaxols
