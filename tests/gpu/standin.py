"""Run a Python module on a stand-in GPU: torch's real CUDA dispatch, over host memory.

    python tests/gpu/standin.py harp_dac.train --args.load conf/smoke.yml
    python tests/gpu/standin.py pytest tests/training/step/test_step.py

The stand-in cannot be undone, and part of it must be loaded before torch. So it needs a process
of its own. `standin_device.py` is the device, and docs/contributing.md says what it can show.
"""

import ctypes
import hashlib
import importlib.metadata
import importlib.util
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

# The stand-in rests on torch's private interfaces, and has been tried with these versions.
TORCH_VERSIONS = ("2.14",)
HERE = Path(__file__).parent
TORCH = Path(importlib.util.find_spec("torch").origin).parent


def obstacle():
    """Return why the stand-in cannot run on this machine, or None if it can."""
    version = importlib.metadata.version("torch")
    if sys.platform != "linux" or not (TORCH / "lib/libtorch_cuda.so").exists():
        return "the stand-in GPU needs a CUDA build of torch for Linux"
    if ".".join(version.split(".")[:2]) not in TORCH_VERSIONS:
        return f"the stand-in GPU needs torch {' or '.join(TORCH_VERSIONS)}, not {version}"
    if not shutil.which("g++"):
        return "the stand-in GPU needs g++"
    if Path("/dev/nvidiactl").exists():
        return "the stand-in GPU takes the driver's place, and this machine has a real one"
    return None


def load_device_guard():
    """Compile device_guard.cpp, unless that has been done for this torch, and load it."""
    source = HERE / "device_guard.cpp"
    inputs = source.read_bytes() + (TORCH / "version.py").read_bytes() + bytes(TORCH)
    library = HERE / "__pycache__" / f"guard-{hashlib.sha256(inputs).hexdigest()[:12]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        unfinished = library.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{TORCH}/include", f"-L{TORCH}/lib", "-lc10"]
        flags += [f"-Wl,-rpath,{TORCH}/lib", "-Wl,-soname,libcuda.so.1"]
        subprocess.run(["g++", source, *flags, "-o", unfinished], check=True)
        unfinished.replace(library)
    return ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def main():
    if reason := obstacle():
        sys.exit(f"error: {reason}")
    os.environ["TRITON_INTERPRET"] = "1"  # Triton then runs its kernels in NumPy
    guard = load_device_guard()

    import standin_device

    standin_device.install(guard)
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
