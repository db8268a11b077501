"""`max` and `min` of numbers for kernels. Numba's own compile a function for each mix of types."""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def _extreme(beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """A function for kernels that keeps the first of its arguments until a later one `beats` it, as Python does."""

    def extreme(*numbers: Any) -> Any:
        raise NotImplementedError("only a kernel can call this")

    class Typing(AbstractTemplate):
        key = extreme

        def generic(self, kinds: Any, keywords: Any) -> Any:
            if len(kinds) > 1 and all(isinstance(kind, types.Integer | types.Float) for kind in kinds):
                return self.context.unify_types(*map(types.unliteral, kinds))(*kinds)
            return None

    infer_global(extreme, types.Function(Typing))

    @lower_builtin(extreme, types.VarArg(types.Number))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        compare = context.get_function(beats, types.boolean(kind, kind))
        best, *others = (context.cast(builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        for other in others:
            best = builder.select(compare(builder, (other, best)), other, best)
        return best

    return extreme


_REPLACEMENTS = {"max": _extreme(operator.gt), "min": _extreme(operator.lt)}


@register_pass(mutates_CFG=False, analysis_only=False)
class ReplaceExtremes(FunctionPass):
    """Points a kernel's `max` and `min` at these."""

    _name = "replace_extremes"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                value = statement.value
                if isinstance(value, ir.Global) and (value.value is max or value.value is min):
                    value.value = _REPLACEMENTS[value.name]
        return True
