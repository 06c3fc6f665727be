"""Build the stand-in driver and CuPy's kernels with g++, and lead CuPy to them."""

import ctypes
import fcntl
import functools
import hashlib
import importlib.metadata
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
# What `device.h` includes already, in a precompiled form.
PRECOMPILED = re.compile(
    r"#include <cupy/(complex\.cuh|carray\.cuh|atomics\.cuh|math_constants\.h)>"
)
DOES_NOTHING = [
    "cudaSetDevice",
    "cudaStreamSynchronize",
    "cudaStreamWaitEvent",
    "cudaGetLastError",
    "cudaEventRecord",
    "cudaEventRecordWithFlags",
    "cudaEventQuery",
    "cudaEventSynchronize",
    "cudaEventDestroy",
]


def _folder_of(package, file):
    found = next(x for x in importlib.metadata.files(package) if x.match(file))
    return Path(found.locate()).parents[file.count("/")]


@functools.cache
def _cache():
    sources = b"".join((HERE / name).read_bytes() for name in ("driver.cpp", "device.h"))
    key = hashlib.sha256(sources + importlib.metadata.version("cupy-cuda13x").encode())
    folder = Path(sys.prefix, "emulator", key.hexdigest()[:12])
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@functools.cache
def _kernel_flags():
    headers = _folder_of("cupy-cuda13x", "cupy/carray.cuh")
    lenient = ["-w", "-fpermissive", "-fwrapv", "-fno-strict-aliasing"]
    return ["-std=c++17", "-O1", "-pipe", "-fPIC", *lenient, f"-I{_cache()}", f"-I{headers}"]


def _compile(arguments, target, source=None):
    """Other processes may want the same file at the same time."""
    if target.exists():
        return
    with open(f"{target}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if target.exists():
            return
        command = ["g++", *arguments, "-o", f"{target}.part"]
        done = subprocess.run(command, input=source, text=True, capture_output=True)
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "error" in line]
            raise SystemError("the emulator cannot compile this:\n" + "\n".join(errors[:5]))
        os.replace(f"{target}.part", target)


@functools.cache
def load_driver():
    """Under the real one's name, so that CuPy finds it loaded."""
    cache, target = _cache(), _cache() / "libcuda.so.1"
    headers = [
        _folder_of("nvidia-cuda-runtime", "driver_types.h"),
        _folder_of("nvidia-cuda-crt", "crt/host_defines.h"),
    ]
    os.environ.setdefault("CUDA_PATH", str(headers[0].parent))
    options = ["-O2", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", *(f"-I{x}" for x in headers)]
    _compile([*options, HERE / "driver.cpp", "-ldl"], target)
    if not (cache / "device.h.gch").exists():
        (thrust := cache / "thrust/detail/config/namespace.h").parent.mkdir(
            parents=True, exist_ok=True
        )
        thrust.touch()  # device.h defines its two macros
        _compile([*_kernel_flags(), "-x", "c++-header", HERE / "device.h"], cache / "device.h.gch")
    for name in "libstdc++.so.6", "libm.so.6", "libgcc_s.so.1":
        ctypes.CDLL(name, ctypes.RTLD_GLOBAL)  # kernels are linked to nothing, which is faster
    return ctypes.CDLL(str(target), ctypes.RTLD_GLOBAL)


def _compiled_module(source, options=(), **_):
    import cupy

    from .device import DEVICE

    with DEVICE.working():
        source = PRECOMPILED.sub("", source)
        source += f'\nextern "C" {{ int emulator_has_barriers = {int("__sync" in source)}; }}\n'
        for name in re.findall(r"__global__\s+void\s+(\w+)\s*\(", source):
            source += f'extern "C" void {name}_thread(void** a) {{ call_with({name}, a); }}\n'
        target = _cache() / f"{hashlib.sha256(source.encode()).hexdigest()[:24]}.so"
        options = ["-include", "device.h", "-shared", "-nostdlib", "-x", "c++", "-"]
        _compile([*_kernel_flags(), *options], target, source)
        module = cupy.cuda.function.Module()
        module.load_file(str(target))
        return module


def redirect_cupy():
    """CUDA's runtime is linked into CuPy, so each of its functions is made to start with a jump."""
    import cupy
    from cupy_backends.cuda.api import runtime

    driver, listing = load_driver(), subprocess.check_output(["nm", runtime.__file__], text=True)
    offsets = {name: int(at, 16) for at, name in re.findall(r"^(\w+) [tT] (\w+)$", listing, re.M)}
    start = _address(ctypes.CDLL(runtime.__file__).PyInit_runtime) - offsets["PyInit_runtime"]
    for name, offset in offsets.items():
        stand_in = "emulated_nothing" if name in DOES_NOTHING else f"emulated_{name}"
        if name.startswith("cuda") and hasattr(driver, stand_in):
            _write_jump(start + offset, _address(getattr(driver, stand_in)))
    cupy.cuda.compiler._compile_module_with_cache = _compiled_module


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _write_jump(source, target):
    code = b"\x49\xbb" + target.to_bytes(8, "little") + b"\x41\xff\xe3"  # mov r11, target; jmp r11
    page, read_write_run = os.sysconf("SC_PAGE_SIZE"), 7
    if ctypes.CDLL(None).mprotect(ctypes.c_void_p(source // page * page), 2 * page, read_write_run):
        raise OSError("this system does not let the emulator redirect CuPy's calls")
    ctypes.memmove(source, code, len(code))
