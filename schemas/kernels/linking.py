"""Compile a function that only kernels call no further than they need.

numba optimises each function together with all that it calls, and emits machine code for it. So a
function that lies four calls deep goes through LLVM five times, and only the last is ever run.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler
from numba.core.types.misc import unliteral

from schemas.kernels import jit
from schemas.kernels.jit import F


class _Unemitted(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into other code."""

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Only the wrappers that Python calls read a function's environment."""


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Unemitted(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def subkernel(function: F) -> F:
    """As `jit.subkernel`, but with no machine code of its own."""
    return _for_linking(jit.subkernel(function))


def inlined(function: F) -> F:
    """As `jit.inlined`, but with no machine code of its own."""
    return _for_linking(jit.inlined(function))


def _for_linking(function: F) -> F:
    dispatcher: Any = function
    if hasattr(dispatcher, "_compiler"):
        dispatcher._compiler.pipeline_class, resolve = _Pipeline, dispatcher.get_call_template
        # Or each constant that is passed to it would compile it once more.
        dispatcher.get_call_template = lambda args, names: resolve(
            tuple(map(unliteral, args)), names
        )
    return function
