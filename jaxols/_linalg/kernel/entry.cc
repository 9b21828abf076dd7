// The kernel's entry through XLA's FFI. It is compiled into one library for each instruction set,
// so that no instruction can leak into code that runs without it.
#include <string>

#include "operations.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace jaxols {
namespace {

template <typename T>
T Attribute(const ffi::Dictionary& attributes, std::string_view name) {
  const auto value = attributes.get<T>(name);
  if (!value.has_value()) throw std::invalid_argument("no attribute " + std::string(name));
  return *value;
}

// The buffer under the first of the space-separated `names`, which it takes off them.
Array Named(std::string_view& names, const ffi::AnyBuffer& buffer) {
  const std::string_view name = names.substr(0, names.find(' '));
  names.remove_prefix(std::min(name.size() + 1, names.size()));
  const auto shape = buffer.dimensions();
  return {name,
          static_cast<char*>(buffer.untyped_data()),
          {shape.begin(), shape.end()},
          static_cast<Index>(ffi::ByteWidth(buffer.element_type()))};
}

Arrays ArraysOf(const ffi::RemainingArgs& args, const ffi::RemainingRets& results,
                const ffi::Dictionary& attributes) {
  Arrays arrays;
  auto inputs = Attribute<std::string_view>(attributes, "inputs");
  auto outputs = Attribute<std::string_view>(attributes, "outputs");
  for (std::size_t i = 0; i < args.size(); ++i) {
    arrays.inputs.push_back(Named(inputs, *args.get<ffi::AnyBuffer>(i)));
  }
  for (std::size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer buffer = **results.get<ffi::AnyBuffer>(i);
    PreferHugePages(buffer.untyped_data(), buffer.size_bytes());
    arrays.outputs.push_back(Named(outputs, buffer));
  }
  const auto first = arrays.outputs.at(0).shape.begin();
  arrays.batch.assign(first, first + Attribute<std::int64_t>(attributes, "depth"));
  return arrays;
}

Options OptionsOf(const ffi::Dictionary& attributes) {
  Options options{
      {},
      {},
      Attribute<bool>(attributes, "intercept"),
      Attribute<bool>(attributes, "wide"),
      Attribute<bool>(attributes, "may_repair"),
      Attribute<bool>(attributes, "ranked"),
      Attribute<bool>(attributes, "default_rtol"),
      static_cast<Solver>(Attribute<std::int64_t>(attributes, "solver")),
      Attribute<double>(attributes, "accuracy"),
      Attribute<double>(attributes, "least_cutoff"),
      Attribute<double>(attributes, "offset_noise"),
      {Attribute<double>(attributes, "uncanceled"), Attribute<double>(attributes, "above_noise"),
       Attribute<double>(attributes, "swamped"), Attribute<double>(attributes, "most_swamped"),
       Attribute<double>(attributes, "stricter"), Attribute<double>(attributes, "strictest")}};
  const auto free = Attribute<ffi::Span<const std::int64_t>>(attributes, "free");
  options.free.assign(free.begin(), free.end());
  const Index width = Attribute<std::int64_t>(attributes, "width");
  for (Index j = 0; j < width; ++j) {
    if (!std::binary_search(free.begin(), free.end(), j)) options.penalized.push_back(j);
  }
  return options;
}

template <typename Real>
void Dispatch(const Arrays& arrays, const ffi::Dictionary& attributes) {
  const auto operation = Attribute<std::string_view>(attributes, "operation");
  if (operation == "factorize" || operation == "fit") {
    return Fit<Real>(arrays, OptionsOf(attributes));
  }
  if (operation == "noisy_pseudoinverse") return NoisyPseudoinverse<Real>(arrays);
  if (operation == "largest") return LargestInColumns<Real>(arrays);
  if (operation == "gram_schmidt") return GramSchmidt<Real>(arrays);
  if (operation == "principal_rows") return PrincipalRows<Real>(arrays);
  if (operation == "inverse_root") return InverseRoot<Real>(arrays);
  if (operation == "off_span") return OffSpan<Real>(arrays);
  if (operation == "product") {
    return Products<Real>(arrays, Attribute<bool>(attributes, "turn_left"),
                          Attribute<bool>(attributes, "turn_right"));
  }
  if (operation == "plain_lengths") {
    return Lengths<Real>(arrays, Attribute<std::int64_t>(attributes, "axis") == 0,
                         Attribute<bool>(attributes, "squared"));
  }
  if (operation == "whitener") {
    return Whitener<Real>(arrays, Attribute<double>(attributes, "limit"));
  }
  throw std::invalid_argument("no operation " + std::string(operation));
}

std::atomic<Index> most_threads{0};

ffi::Error Run(ffi::ThreadPool threads, ffi::RemainingArgs args, ffi::RemainingRets results,
               ffi::Dictionary attributes) try {
  const Arrays arrays = ArraysOf(args, results, attributes);
  if (arrays.Count() == 0) return ffi::Error::Success();
  const Index most = most_threads, all = threads.num_threads();
  const Pool pool{std::make_shared<std::atomic<Index>>((most ? std::min(most, all) : all) - 1),
                  [&](std::function<void()> task) { threads.Schedule(std::move(task)); }};
  const UsePool use(&pool);
  (arrays.inputs.at(0).item_bytes == 8 ? Dispatch<double> : Dispatch<float>)(arrays, attributes);
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted,
          "jaxols ran out of memory. Fit fewer or smaller problems at a time."};
} catch (const std::exception& error) {
  return {ffi::ErrorCode::kInternal, std::string("jaxols's kernel failed: ") + error.what()};
}

}  // namespace
}  // namespace jaxols

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxols_run, jaxols::Run,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

extern "C" {

// A digest of the sources that this library was built from.
const char* jaxols_sources() { return JAXOLS_SOURCES; }

// Whether the processor can run the library of that name. Ask the portable one.
bool jaxols_supports(const char* name) {
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (std::string_view(name) == "avx2") return avx2;
  if (std::string_view(name) == "avx512") return avx2 && __builtin_cpu_supports("avx512f");
#endif
  return std::string_view(name) == "portable";
}

// The threads that one call may use, its own included; zero for all of XLA's.
void jaxols_limit_threads(int count) { jaxols::most_threads = count; }

// The caller keeps `routines` alive.
void jaxols_use_lapack(const jaxols::lapack::Routines* routines) {
  jaxols::lapack::routines = routines;
}
}

#pragma GCC visibility pop
