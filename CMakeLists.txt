# The native kernel: one library for each instruction set, which Python picks among at run time.
cmake_minimum_required(VERSION 3.20)
project(jaxols LANGUAGES CXX)

option(JAXOLS_STRICT "Treat warnings as errors" OFF)
option(JAXOLS_SANITIZE "Build with the address and undefined-behavior sanitizers" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# The loader compares this digest with the sources beside it, and refuses a stale library.
set(folder ${PROJECT_SOURCE_DIR}/jaxols/_linalg/kernel)
file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.h ${folder}/*.cc)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 ${source} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 digest ${digests})

function(add_kernel name lanes)
  add_library(${name} MODULE ${folder}/entry.cc)
  set_target_properties(${name} PROPERTIES PREFIX "kernel-" SUFFIX ".so"
                        CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_include_directories(${name} SYSTEM PRIVATE ${jaxlib}/include)
  target_compile_definitions(${name} PRIVATE JAXOLS_LANES=${lanes} JAXOLS_SOURCES="${digest}")
  target_compile_options(${name} PRIVATE -Wall -Wextra -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(JAXOLS_STRICT)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(JAXOLS_SANITIZE)
    set(sanitize -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_definitions(${name} PRIVATE JAXOLS_SANITIZE)
    target_compile_options(${name} PRIVATE ${sanitize} -O1 -g1)
    target_link_options(${name} PRIVATE ${sanitize})
  endif()
  install(TARGETS ${name} DESTINATION jaxols/_jax)
endfunction()

add_kernel(portable 2)
if(JAXOLS_SANITIZE)
  add_kernel(portable8 8 -Wno-psabi)  # AVX-512's width, for testing on a processor without it
endif()
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64)$" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernel(avx2 4 -mavx2 -mfma)
  add_kernel(avx512 8 -mavx512f -mfma)
endif()
