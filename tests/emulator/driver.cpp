// As much of CUDA's driver and runtime as CuPy calls, on the CPU.
#include <dlfcn.h>
#include <driver_types.h>
#include <time.h>

#include <cstdlib>
#include <cstring>
#include <mutex>
#include <string>
#include <unordered_map>

struct Index {
  unsigned x, y, z;
};

// device.py has the same fields.
struct State {
  long launches, uploads, uploaded_bytes, downloads, downloaded_bytes, waits;
  long busy_nanoseconds, allocated, peak, capacity;
};

struct Kernel {
  void (*run_thread)(void** arguments);
  bool has_barriers;
};

extern "C" {
State emulator_state = {.capacity = 8L << 30};
Index threadIdx, blockIdx, blockDim, gridDim;
char emulator_registers[1024][16];

// Saves the registers that a call must keep, and goes on where another stack left off.
void switch_stacks(void** own, void* other);
asm(R"(.text
switch_stacks:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
)");
}

namespace {

constexpr int MOST_THREADS = 1024, SAVED_REGISTERS = 6;
constexpr int STACK_BYTES = 16 * 1024 + 64;  // not a power of two, for the cache's sake
State& state = emulator_state;
std::mutex device;
std::unordered_map<void*, size_t> allocations;

// While this lives, the device does one thing, and its time is not the host's.
class Busy {
  std::lock_guard<std::mutex> lock{device};
  long start = now();
  static long now() {
    timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
  }

 public:
  ~Busy() { state.busy_nanoseconds += now() - start; }
};

// A kernel with barriers gives each thread of a block a stack, and they take turns.
enum Status { READY, AT_BARRIER, DONE };
struct Thread {
  void* stack_pointer;
  Index index;
  Status status;
} threads[MOST_THREADS], *current;
alignas(64) char stacks[MOST_THREADS][STACK_BYTES];
void* scheduler;
Kernel* running;
void** running_arguments;

void start_thread() {
  running->run_thread(running_arguments);
  current->status = DONE;
  switch_stacks(&current->stack_pointer, scheduler);
}

void run_block_in_turns(int n) {
  for (int t = 0; t < n; t++) {
    void** frame = reinterpret_cast<void**>(stacks[t] + STACK_BYTES) - SAVED_REGISTERS - 2;
    frame[SAVED_REGISTERS] = reinterpret_cast<void*>(start_thread);
    threads[t].stack_pointer = frame;
    threads[t].status = READY;
  }
  for (int done = 0; done < n;) {
    int ready = 0;
    for (current = threads; current < threads + n; current++) {
      if (current->status != READY) continue;
      threadIdx = current->index;
      switch_stacks(&scheduler, current->stack_pointer);
      ready += current->status == READY;
      done += current->status == DONE;
    }
    for (int t = 0; t < n && !ready; t++)
      if (threads[t].status == AT_BARRIER) threads[t].status = READY;
  }
}

void* aligned(size_t bytes) { return aligned_alloc(512, (bytes / 512 + 1) * 512); }

template <class T>
int answer(T* place, T value) {
  *place = value;
  return cudaSuccess;
}

}  // namespace

extern "C" {

void emulator_wait(bool for_whole_block) {
  if (for_whole_block) current->status = AT_BARRIER;
  switch_stacks(&current->stack_pointer, scheduler);
}

// The driver

int cuInit(unsigned) { return cudaSuccess; }
int cuDeviceGetCount(int* count) { return answer(count, 1); }
int cuCtxGetCurrent(void** context) { return answer<void*>(context, &state); }
int cuFuncGetAttribute(int* value, int, void*) { return answer(value, MOST_THREADS); }
int cuGetErrorName(int, const char** name) { return answer(name, "EMULATOR_ERROR"); }
int cuGetErrorString(int, const char** text) { return answer(text, "the emulator refused it"); }
int cuModuleUnload(void*) { return cudaSuccess; }

int cuModuleLoad(void** module, const char* path) {
  return (*module = dlopen(path, RTLD_NOW)) ? cudaSuccess : cudaErrorInvalidKernelImage;
}

int cuModuleGetFunction(Kernel** kernel, void* module, const char* name) {
  void* function = dlsym(module, (std::string(name) + "_thread").c_str());
  if (!function) return cudaErrorSymbolNotFound;
  bool has_barriers = *static_cast<int*>(dlsym(module, "emulator_has_barriers"));
  return answer(kernel, new Kernel{reinterpret_cast<void (*)(void**)>(function), has_barriers});
}

int cuLaunchKernel(Kernel* kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                   unsigned bz, unsigned, void*, void** arguments, void**) {
  unsigned n = bx * by * bz;
  if (!gx || !n || n > MOST_THREADS || gy > 65535 || gz > 65535) return cudaErrorInvalidValue;
  Busy busy;
  state.launches++;
  gridDim = {gx, gy, gz}, blockDim = {bx, by, bz};
  running = kernel, running_arguments = arguments;
  for (unsigned t = 0; t < n; t++) threads[t].index = {t % bx, t / bx % by, t / bx / by};
  for (unsigned long block = 0; block < 1UL * gx * gy * gz; block++) {
    blockIdx = {unsigned(block % gx), unsigned(block / gx % gy), unsigned(block / gx / gy)};
    if (kernel->has_barriers) {
      run_block_in_turns(n);
      continue;
    }
    for (unsigned t = 0; t < n; t++) {
      threadIdx = threads[t].index;
      kernel->run_thread(arguments);
    }
  }
  return cudaSuccess;
}

// The runtime

int emulated_nothing() { return cudaSuccess; }
int emulated_cudaGetDevice(int* number) { return answer(number, 0); }
int emulated_cudaGetDeviceCount(int* count) { return answer(count, 1); }
int emulated_cudaDriverGetVersion(int* version) { return answer(version, 13000); }
int emulated_cudaRuntimeGetVersion(int* version) { return answer(version, 13000); }
int emulated_cudaEventCreateWithFlags(void** event, int) { return answer<void*>(event, &state); }
int emulated_cudaStreamIsCapturing(void*, int* status) { return answer(status, 0); }
int emulated_cudaHostAlloc(void** memory, size_t bytes, int) { return answer(memory, aligned(bytes)); }
int emulated_cudaFreeHost(void* memory) { return free(memory), cudaSuccess; }
int emulated_cudaDeviceSynchronize() { return state.waits++, cudaSuccess; }

int emulated_cudaPointerGetAttributes(cudaPointerAttributes* attributes, void*) {
  attributes->type = cudaMemoryTypeUnregistered;
  attributes->device = 0;
  attributes->devicePointer = attributes->hostPointer = nullptr;
  return cudaSuccess;
}

int emulated_cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  memset(properties, 0, sizeof *properties);
  strcpy(properties->name, "emulator on the CPU");
  properties->major = 8;
  properties->warpSize = 32;
  properties->maxThreadsPerBlock = MOST_THREADS;
  return cudaSuccess;
}

int emulated_cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  switch (attribute) {
    case cudaDevAttrComputeCapabilityMajor: return answer(value, 8);
    case cudaDevAttrMultiProcessorCount: return answer(value, 80);
    case cudaDevAttrMaxThreadsPerBlock: return answer(value, MOST_THREADS);
    case cudaDevAttrWarpSize: return answer(value, 32);
    case cudaDevAttrMaxSharedMemoryPerBlock: return answer(value, 48 * 1024);
    default: return answer(value, 0);
  }
}

int emulated_cudaMemGetInfo(size_t* available, size_t* total) {
  *available = std::max(0L, state.capacity - state.allocated);
  return answer<size_t>(total, state.capacity);
}

int emulated_cudaMalloc(void** memory, size_t bytes) {
  Busy busy;
  if (state.allocated + long(bytes) > state.capacity || !(*memory = aligned(bytes)))
    return cudaErrorMemoryAllocation;
  memset(*memory, 0xff, bytes);  // NaN, for whoever reads before writing
  state.allocated += allocations[*memory] = bytes;
  state.peak = std::max(state.peak, state.allocated);
  return cudaSuccess;
}

int emulated_cudaFree(void* memory) {
  Busy busy;
  state.allocated -= allocations[memory];
  allocations.erase(memory);
  return free(memory), cudaSuccess;
}

int emulated_cudaMemcpy(void* target, void* source, size_t bytes, cudaMemcpyKind kind) {
  Busy busy;
  if (kind == cudaMemcpyHostToDevice) {
    state.uploads++, state.uploaded_bytes += bytes;
  } else if (kind == cudaMemcpyDeviceToHost) {
    state.downloads++, state.downloaded_bytes += bytes;
  } else {
    state.launches++;
  }
  return memmove(target, source, bytes), cudaSuccess;
}

int emulated_cudaMemset(void* target, int value, size_t bytes) {
  Busy busy;
  state.launches++;
  return memset(target, value, bytes), cudaSuccess;
}

int emulated_cudaMemcpyAsync(void* target, void* source, size_t bytes, cudaMemcpyKind kind, void*) {
  return emulated_cudaMemcpy(target, source, bytes, kind);
}

int emulated_cudaMemsetAsync(void* target, int value, size_t bytes, void*) {
  return emulated_cudaMemset(target, value, bytes);
}

}  // extern "C"
