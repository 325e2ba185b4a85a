"""Machine code for this CPU, and the names under which XLA calls it."""

import ctypes
import functools
import hashlib
import platform
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.engine.fused import store
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.toolchain import binding

# IR that starts with this line is compiled as it stands, in a fraction of the time.
QUICKLY = "; not worth optimizing\n"
# Code that holds an address is of no use to another process.
_OWN_ADDRESS = "inttoptr (i64 "
# XLA cannot forget a target, so its code stays. Kernels that differ only in their sizes share it.
_LOADED: dict[str, Any] = {}
_REGISTERED: set[str] = set()
LOCK = threading.RLock()


def keep_forever(*things: Any) -> None:
    """XLA may still be running a kernel while Python clears its modules."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(things))


keep_forever(_LOADED)


class Program(NamedTuple):
    source: str
    sizes: np.ndarray
    scratch_bytes: int


def digest(text: str) -> str:
    return hashlib.sha256((text + repr(host())).encode()).hexdigest()[:32]


def address(source: str, function: str) -> int:
    """Where a function of this IR is, for as long as the process lives."""
    with LOCK:
        if (key := digest(source)) not in _LOADED:
            _LOADED[key] = load(source)
        return _LOADED[key].get_function_address(function)


def target(source: str, name: str | None = None) -> str:
    """Register the `@handler`. JAX's persistent cache keeps programs that call it by this name."""
    name = name or f"jaxkf_{digest(source)}"
    with LOCK:
        if name not in _REGISTERED:
            handler = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address(source, "handler")))
            try:
                jax.ffi.register_ffi_target(name, handler, platform="cpu")
            except RuntimeError as error:
                raise Unservable(f"XLA refuses its kernels ({error})") from error
            _REGISTERED.add(name)
    return name


def is_target(name: str) -> bool:
    return name in _REGISTERED


def load(source: str) -> Any:
    """Compile IR for this machine. The graph has merged, hoisted and dropped what it could."""
    llvm, (name, features) = binding(), host()
    is_hasty = source.startswith(QUICKLY) or jax.config.values.get("jax_disable_most_optimizations")
    level = 0 if is_hasty else 1
    kind = llvm.Target.from_triple(llvm.get_process_triple())
    machine = kind.create_target_machine(cpu=name, features=features, opt=level, jit=True)

    def compile() -> bytes:
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = kind.triple, str(machine.target_data)
        return machine.emit_object(module)

    try:
        made_from = source, level, kind.triple, name, features
        code = compile() if _OWN_ADDRESS in source else store.kept(compile, *made_from)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    except (RuntimeError, OSError) as error:
        raise Unservable(f"LLVM cannot load its kernel ({error})") from error
    return engine


def has_multiply_add() -> bool:
    return "+fma" in host()[1] or platform.machine() in ("arm64", "aarch64")


@functools.cache
def host() -> tuple[str, str]:
    llvm = binding()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""
