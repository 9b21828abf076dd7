// A call's arrays, found by name, and each problem's part of them.
#pragma once

#include <array>
#include <string_view>
#include <vector>

#include "matrix.h"

namespace jaxols {

// Its leading axes are the batch's, or of size one where the problems share it.
struct Array {
  std::string_view name;
  char* data = nullptr;
  std::vector<Index> shape;
  Index item_bytes = 0;
};

// One problem's part of an array, as a row-major matrix; false if the call has no such array.
template <typename T>
struct Part {
  T* data = nullptr;
  Index rows = 0, columns = 0;
  bool present = false;

  explicit operator bool() const { return present; }
  Index Size() const { return rows * columns; }
  T* operator[](Index i) const { return data + i * columns; }
  template <typename Value>
  void Fill(Value value) const {
    std::fill_n(data, Size(), static_cast<T>(value));
  }
};

// An array, ready to hand out its parts.
template <typename T>
class Field {
 public:
  Field() = default;
  Field(const Array& array, const std::vector<Index>& batch) : batch_(&batch), array_(&array) {
    const std::size_t depth = batch.size(), rank = array.shape.size() - depth;
    if (array.item_bytes != sizeof(T) || array.shape.size() < depth || rank > 2) {
      throw std::invalid_argument("an array has the wrong type or number of axes");
    }
    first_ = {reinterpret_cast<T*>(array.data), rank > 0 ? array.shape[depth] : 1,
              rank > 1 ? array.shape[depth + 1] : 1, true};
    whole_ = std::equal(batch.begin(), batch.end(), array.shape.begin());
  }

  Part<T> operator()(Index problem) const {
    if (!first_) return {};
    const Index place = whole_ ? problem : Shared(problem);
    return {first_.data + place * first_.Size(), first_.rows, first_.columns, true};
  }

 private:
  [[gnu::noinline]] Index Shared(Index problem) const {
    Index place = 0, step = 1;
    for (std::size_t axis = batch_->size(); axis--; problem /= (*batch_)[axis]) {
      place += problem % array_->shape[axis] * step;
      step *= array_->shape[axis];
    }
    return place;
  }

  const std::vector<Index>* batch_ = nullptr;
  const Array* array_ = nullptr;
  Part<T> first_;
  bool whole_ = true;
};

struct Arrays {
  std::vector<Index> batch;
  std::vector<Array> inputs, outputs;

  Index Count() const {
    Index count = 1;
    for (const Index size : batch) count *= size;
    return count;
  }
  bool Wants(std::string_view prefix) const {
    return std::any_of(outputs.begin(), outputs.end(),
                       [&](const Array& a) { return a.name.substr(0, prefix.size()) == prefix; });
  }
  template <typename T>
  Field<const T> In(std::string_view name) const {
    return Find<const T>(inputs, name);
  }
  template <typename T>
  Field<T> Out(std::string_view name) const {
    return Find<T>(outputs, name);
  }

 private:
  template <typename T>
  Field<T> Find(const std::vector<Array>& arrays, std::string_view name) const {
    for (const Array& array : arrays) {
      if (array.name == name) return {array, batch};
    }
    return {};
  }
};

template <typename Real>
Real Finite(Real x) {
  return x - x == 0 ? x : Real{0};
}

template <typename From, typename To>
void Convert(const From* from, Index size, To* to, double scale = 1) {
  for (Index j = 0; j < size; ++j) to[j] = static_cast<To>(scale * from[j]);
}

template <typename Real>
Matrix Load(const Part<const Real>& part) {
  const Matrix A = Uninitialized(part.rows, part.columns);
  for (Index i = 0; A.columns && i < A.rows; ++i) {
    At(A[i] + A.stride - kLanes) = Vec{};
    Convert(part[i], A.columns, A[i]);
  }
  return A;
}

// Writes A's rows from the `start`-th on, each at its place in `places` if there are any.
template <typename Real>
void StoreRows(const Part<Real>& part, const Matrix& A, const Index* places = nullptr,
               Index start = 0) {
  for (Index i = 0; part && i < A.rows; ++i) {
    Real* row = part[places ? places[start + i] : start + i];
    Convert(A[i], A.columns, row);
    std::fill(row + A.columns, row + part.columns, Real{0});
  }
}

// The same for all of A, with zeros in the other rows.
template <typename Real>
void Store(const Part<Real>& part, const Matrix& A, const Index* places = nullptr) {
  if (A.rows < part.rows) part.Fill(0);
  StoreRows(part, A, places);
}

}  // namespace jaxols
