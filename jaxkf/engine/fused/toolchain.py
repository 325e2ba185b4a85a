"""LLVM itself, loaded when the first kernel for a CPU or for CUDA is compiled."""

import functools
from typing import Any

from jaxkf.engine.fused.graph import Unservable


@functools.cache
def binding() -> Any:
    """llvmlite's interface to LLVM, which takes a moment to load."""
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise Unservable(f"llvmlite cannot be loaded ({error})") from error
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm
