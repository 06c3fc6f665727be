// What CUDA C++ has beyond C++, as far as CuPy's generated kernels use it.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __CUDA_ARCH__ 800
#define __CUDACC_VER_MAJOR__ 13
#define __global__
#define __device__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __shared__ static  // blocks run one after another
#define THRUST_NAMESPACE_BEGIN namespace thrust {
#define THRUST_NAMESPACE_END }

struct Index {
  unsigned x, y, z;
};

extern "C" {
extern Index threadIdx, blockIdx, blockDim, gridDim;
extern char emulator_registers[1024][16];
void emulator_wait(bool for_whole_block);
}

inline void __syncthreads() { emulator_wait(true); }
inline void __syncwarp(unsigned = 0) { emulator_wait(false); }

template <class T>
T __shfl_xor_sync(unsigned, T value, int mask, int = 32) {
  memcpy(emulator_registers[threadIdx.x], &value, sizeof value);
  __syncwarp();
  memcpy(&value, emulator_registers[threadIdx.x ^ mask], sizeof value);
  __syncwarp();
  return value;
}

template <class A, class B>
using Common = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>,
                                std::common_type_t<A, B>>;
template <class A, class B>
Common<A, B> min(A a, B b) { return b < a ? b : a; }
template <class A, class B>
Common<A, B> max(A a, B b) { return a < b ? b : a; }
inline double rsqrt(double x) { return 1 / sqrt(x); }

// One thread runs at a time, so these need no lock.
template <class T, class U>
T atomicAdd(T* place, U value) { return std::exchange(*place, *place + value); }
template <class T, class U>
T atomicMax(T* place, U value) { return std::exchange(*place, max(*place, value)); }
template <class T, class U>
T atomicMin(T* place, U value) { return std::exchange(*place, min(*place, value)); }
template <class T, class U, class V>
T atomicCAS(T* place, U expected, V value) {
  return std::exchange(*place, *place == T(expected) ? T(value) : *place);
}

inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long)a * b >> 32; }

// A launch hands over a pointer to each of the kernel's arguments.
template <class... Types, size_t... I>
void call_with(void (*kernel)(Types...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<std::remove_cv_t<Types>*>(arguments[I])...);
}
template <class... Types>
void call_with(void (*kernel)(Types...), void** arguments) {
  call_with(kernel, arguments, std::index_sequence_for<Types...>{});
}

#include <cupy/complex.cuh>
// These come after the complex numbers, which they use.
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>
