"""python -m emulator SCRIPT [ARGUMENT ...]"""

import os
import runpy
import sys

from . import install

if len(sys.argv) < 2:
    sys.exit("usage: make emulate SCRIPT=path")
device, sys.argv = install(), sys.argv[1:]
if megabytes := os.environ.get("EMULATED_MEGABYTES"):
    device.limit_memory(int(float(megabytes) * 1e6))
sys.path.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))
try:
    runpy.run_path(sys.argv[0], run_name="__main__")
finally:
    print(f"On the emulator, which is no GPU: {device.counts()}", file=sys.stderr)
