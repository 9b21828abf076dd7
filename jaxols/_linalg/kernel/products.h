// Matrix products: two register tiles, and the loops that feed them from the cache.
#pragma once

#include "matrix.h"

namespace jaxols {

constexpr Index kTileRows = 4, kTileColumns = 3 * kLanes;

// The left factor of a product, which is read one number at a time and so may lie either way.
struct Left {
  const double* data;
  Index row_step, depth_step;

  Left(const double* start, Index row, Index depth)
      : data(start), row_step(row), depth_step(depth) {}
  Left(const Matrix& A) : Left(A.data, A.stride, 1) {}
  Left From(Index i, Index k) const {
    return {data + i * row_step + k * depth_step, row_step, depth_step};
  }
};

inline Left Transposed(const Matrix& A) { return {A.data, 1, A.stride}; }

// c += scale * a b, for R rows and V vectors that stay in registers.
template <int R, int V>
void Tile(double* c, Index c_stride, const Left& a, const double* b, Index b_stride, Index depth,
          double scale) {
  Vec sums[R][V] = {};
  const double* left = a.data;
  const Index row_step = a.row_step, depth_step = a.depth_step;
  for (Index k = 0; k < depth; ++k) {
    Vec right[V];
#pragma GCC unroll 4
    for (int v = 0; v < V; ++v) right[v] = At(b + k * b_stride + v * kLanes);
#pragma GCC unroll 4
    for (int r = 0; r < R; ++r) {
      const double factor = left[k * depth_step + r * row_step];
#pragma GCC unroll 4
      for (int v = 0; v < V; ++v) sums[r][v] += factor * right[v];
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < V; ++v) At(c + r * c_stride + v * kLanes) += scale * sums[r][v];
  }
}

// The tile for the next `rows` and `columns`, or as many of them as one holds.
inline auto TileFor(Index rows, Index columns) {
  static constexpr decltype(&Tile<1, 1>) tiles[4][3] = {{Tile<1, 1>, Tile<1, 2>, Tile<1, 3>},
                                                        {Tile<2, 1>, Tile<2, 2>, Tile<2, 3>},
                                                        {Tile<3, 1>, Tile<3, 2>, Tile<3, 3>},
                                                        {Tile<4, 1>, Tile<4, 2>, Tile<4, 3>}};
  return tiles[std::min(rows, kTileRows) - 1][(std::min(columns, kTileColumns) - 1) / kLanes];
}

// What a product may skip. A triangular factor must still hold its zeros.
enum class Skip { kNothing, kBelowResult, kAboveLeft, kBelowLeft, kAboveRight, kBelowRight };

struct Range {
  Index start, end;
};

// C += scale * A B.
struct Product {
  Matrix C;
  Left A;
  Matrix B;
  double scale;
  Skip skip;

  // The part of `depth` that the tile at (i, j) needs.
  Range Needed(Index i, Index j, Range depth) const {
    if (skip == Skip::kAboveLeft) depth.end = std::min(depth.end, i + kTileRows);
    if (skip == Skip::kBelowLeft) depth.start = std::max(depth.start, i);
    if (skip == Skip::kAboveRight) depth.start = std::max(depth.start, j);
    if (skip == Skip::kBelowRight) depth.end = std::min(depth.end, j + kTileColumns);
    if (skip == Skip::kBelowResult && j + kTileColumns <= i) depth.end = depth.start;
    return depth;
  }

  // For a B whose rows are short enough to be read where they lie.
  void InPlace(Range rows, Range depths) const {
    const Index step = C.columns <= 32 ? 128 : 256;
    for (Index k = depths.start; k < depths.end; k += step) {
      for (Index i = rows.start; i < rows.end; i += kTileRows) {
        const Index first = skip == Skip::kBelowResult ? RoundDown(i) : 0;
        for (Index j = first; j < C.columns; j += kTileColumns) {
          const auto [start, end] = Needed(i, j, {k, std::min(k + step, depths.end)});
          if (start >= end) continue;
          TileFor(rows.end - i, C.columns - j)(C[i] + j, C.stride, A.From(i, start), B[start] + j,
                                               B.stride, end - start, scale);
        }
      }
    }
  }

  static constexpr Index kBlock = 192, kBand = 16;  // a block of B for L2, a band of A for L1

  void PackRight(double* to, Range columns, Range depth) const {
    for (Index k = depth.start; k < depth.end; ++k) {
      for (Index j = columns.start; j < columns.end; j += kTileColumns) {
        Assign(to + (j - columns.start) * kBlock + (k - depth.start) * kTileColumns, B[k] + j,
               std::min(kTileColumns, columns.end - j));
      }
    }
  }

  Left PackLeft(double* to, Range rows, Range depth) const {
    const Left from = A.From(rows.start, depth.start);
    if (A.depth_step == 1) return from;
    for (Index k = 0; k < depth.end - depth.start; ++k) {
      const double* values = from.From(0, k).data;
      if (rows.end - rows.start == kBand) {
        Assign(to + k * kBand, values, kBand);
      } else {
        std::copy_n(values, rows.end - rows.start, to + k * kBand);
      }
    }
    return {to, 1, kBand};
  }

  void Packed(Range rows, Range columns, Range depths) const {
    if (skip == Skip::kBelowResult) rows.end = std::min(rows.end, columns.end);
    if (skip == Skip::kAboveRight) depths.start = std::max(depths.start, columns.start);
    if (skip == Skip::kBelowRight) depths.end = std::min(depths.end, columns.end);
    if (skip == Skip::kAboveLeft) depths.end = std::min(depths.end, rows.end);
    const Scratch scratch;
    double *right = Allocate<double>(kBlock, kBlock), *band = Allocate<double>(kBlock, kBand);
    for (Index k = depths.start; k < depths.end && rows.start < rows.end; k += kBlock) {
      const Range depth{k, std::min(k + kBlock, depths.end)};
      PackRight(right, columns, depth);
      for (Index top = rows.start; top < rows.end; top += kBand) {
        const Index bottom = std::min(top + kBand, rows.end);
        const Left left = PackLeft(band, {top, bottom}, depth);
        for (Index j = columns.start; j < columns.end; j += kTileColumns) {
          const double* panel = right + (j - columns.start) * kBlock;
          for (Index i = top; i < bottom; i += kTileRows) {
            const auto [start, end] = Needed(i, j, depth);
            if (start >= end) continue;
            TileFor(bottom - i, columns.end - j)(C[i] + j, C.stride, left.From(i - top, start - k),
                                                 panel + (start - k) * kTileColumns, kTileColumns,
                                                 end - start, scale);
          }
        }
      }
    }
  }

  void Over(Range depths) const {
    const double depth = static_cast<double>(depths.end - depths.start);
    if (C.columns <= 256 || C.rows < kBand || depth < kBand) {
      return ForRanges(C.rows, 128, (depth + kMove) * C.columns,
                       [&](Index start, Index end) { InPlace({start, end}, depths); });
    }
    constexpr Index kHeight = 4 * kBlock;
    const Index across = (C.columns + kBlock - 1) / kBlock, down = (C.rows + kHeight - 1) / kHeight;
    ForEach(across * down, depth * kBlock * std::min(C.rows, kHeight), [&](Index task) {
      const Index i = task % down * kHeight, j = (across - 1 - task / down) * kBlock;
      Packed({i, std::min(i + kHeight, C.rows)}, {j, std::min(j + kBlock, C.columns)}, depths);
    });
  }

  // A small result of long sums has no blocks to share out, so the sums are cut in pieces.
  void InPieces() const {
    const Scratch scratch;
    const Index length = std::max<Index>(8192, B.rows / 64 + 1), count = (B.rows - 1) / length + 1;
    const Matrix parts = Zeros(count * C.rows, C.columns);
    const auto part = [&](Index i) { return parts.Rows(i * C.rows, (i + 1) * C.rows); };
    ForRanges(B.rows, length, (C.rows + kMove) * C.columns, [&](Index start, Index end) {
      Product{part(start / length), A, B, scale, skip}.Over({start, end});
    });
    for (Index i = 0; i < count; ++i) Add(C, part(i));
  }
};

inline void AddProduct(const Matrix& C, const Left& A, const Matrix& B, double scale = 1,
                       Skip skip = Skip::kNothing) {
  const Product product{C, A, B, scale, skip};
  if (B.rows > 16384 && C.rows * C.columns <= 1 << 16) return product.InPieces();
  product.Over({0, B.rows});
}

// A B.
inline Matrix Times(const Matrix& A, const Matrix& B, Skip skip = Skip::kNothing) {
  const Matrix C = Zeros(A.rows, B.columns);
  AddProduct(C, A, B, 1, skip);
  return C;
}

// Aᵀ B.
inline Matrix Cross(const Matrix& A, const Matrix& B, Skip skip = Skip::kNothing) {
  const Matrix C = Zeros(A.columns, B.columns);
  AddProduct(C, Transposed(A), B, 1, skip);
  return C;
}

// C = A Bᵀ at R rows of A, from the i-th, and S rows of B, from the j-th.
template <int R, int S>
void DotTile(const Matrix& C, const Matrix& A, const Matrix& B, Index i, Index j) {
  Vec sums[R][S] = {};
  for (Index k = 0; k < A.columns; k += kLanes) {
#pragma GCC unroll 4
    for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
      for (int s = 0; s < S; ++s) sums[r][s] += At(A[i + r] + k) * At(B[j + s] + k);
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 4
    for (int s = 0; s < S; ++s) C[i + r][j + s] = Sum(sums[r][s]);
  }
}

template <int S>
void DotColumns(const Matrix& C, const Matrix& A, const Matrix& B, Index j) {
  Index i = 0;
  for (; i + 2 <= A.rows; i += 2) DotTile<2, S>(C, A, B, i, j);
  if (i < A.rows) DotTile<1, S>(C, A, B, i, j);
}

// A Bᵀ, where `skip` describes Bᵀ.
inline Matrix Dots(const Matrix& A, const Matrix& B, Skip skip = Skip::kNothing) {
  const Matrix C = Zeros(A.rows, B.rows);
  if (A.rows >= 32 && B.rows >= kTileColumns) {  // enough rows to repay turning B
    const Scratch scratch;
    AddProduct(C, A, Transpose(B), 1, skip);
    return C;
  }
  ForRanges(B.rows, 256, (A.rows + kMove) * A.columns, [&](Index j, Index end) {
    for (; j + 4 <= end; j += 4) DotColumns<4>(C, A, B, j);
    for (; j < end; ++j) DotColumns<1>(C, A, B, j);
  });
  return C;
}

}  // namespace jaxols
