"""Compiling an entry with less waste.

Left alone, numba optimises every function that an entry calls and makes machine code of it, and then does both again
inside the entry, which is the only copy that ever runs. That reaches into numba's own classes; where they have
changed, nothing here takes effect, and compiling is only slower.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.untyped_passes import IRProcessing

from controller.kernels.extremes import ReplaceExtremes

UNUSED_PASSES = ("InlineClosureLikes", "NopythonRewrites", "InlineOverloads")


class LeanPipeline(Compiler):
    """Numba's, less the passes for closures, comprehensions and expressions on whole arrays, which no kernel has."""

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in UNUSED_PASSES]
            pipeline.add_pass_after(ReplaceExtremes, IRProcessing)
            pipeline.finalize()
        return pipelines


class _LeanLibrary(JITCodeLibrary):
    """The code of one function. Only one that Python can call is optimised and emitted."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout  # the passes over the whole entry do the rest

    def _optimize_final_module(self) -> None:
        if any(function.name.startswith(("_ZN7cpython", "cfunc.")) for function in self._final_module.functions):
            self._optimise_entry()
        else:
            self._keep_for_callers()

    def _optimise_entry(self) -> None:
        """Numba's full optimisation, but that only code in lanes is unrolled: elsewhere that only makes more code."""
        tuning = llvm.create_pipeline_tuning_options(3)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = False
        tuning.loop_unrolling = any(
            function.name.startswith("llvm.fmuladd.v") for function in self._final_module.functions
        )
        tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _keep_for_callers(self) -> None:
        """Callers link in a copy. The original's functions are marked as defined elsewhere, so no code is emitted."""
        self._shared_module = self._final_module.clone()
        for own, shared in zip(self._final_module.functions, self._shared_module.functions, strict=True):
            if not own.is_declaration:
                if own.linkage == llvm.Linkage.external:
                    shared.linkage = llvm.Linkage.linkonce_odr
                own.linkage = llvm.Linkage.available_externally


def _suits(codegen: Any) -> bool:
    """Whether this numba has all that `_LeanLibrary` relies on. Those with LLVM's older pass manager have not."""
    return (
        getattr(codegen, "_library_class", None) is JITCodeLibrary
        and all(hasattr(codegen, name) for name in ("_pass_builder", "_tm", "_data_layout"))
        and not hasattr(codegen, "_pass_manager_builder")
        and all(hasattr(codegen.create_library("trial"), name) for name in ("_final_module", "_shared_module"))
    )


@contextmanager
def lean_compiler() -> Iterator[None]:
    """Also pauses the garbage collector, which would search numba's millions of objects again and again."""
    with global_compiler_lock:
        context: Any = cpu_target.target_context
        context.refresh()  # compiles numba's run-time library, which must be emitted
        codegen = context.codegen()
        is_lean = _suits(codegen)
        was_collecting = gc.isenabled()
        gc.disable()
        if is_lean:
            codegen._library_class = _LeanLibrary
        try:
            yield
        finally:
            if is_lean:
                codegen._library_class = JITCodeLibrary
            if not gc.get_freeze_count():  # the new objects count as old ones, so that the next search leaves them out
                gc.freeze()
                gc.unfreeze()
            if was_collecting:
                gc.enable()
