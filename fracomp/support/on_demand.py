"""Parts of a compiled loop that few models need, each compiled only when the loop first reaches it.

The loop holds the part's address, which starts as null. To fill it, the loop calls Python once in
each process. An error there, such as Ctrl-C, passes up through the loop to its caller.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from fracomp.support.compiler import ADDRESS_OF_PART
from fracomp.support.jit import F, announced, called_by_address

_RESULTS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_parts: dict[str, Any] = {}


def on_demand(label: str) -> Callable[[F], F]:
    """As ``internal``, for a part that a user knows by ``label``. Its result must be annotated.

    The entry must be ``compiled_in_place``. One that is called by address could raise no error.
    """

    def decorate(function: F) -> F:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return function
        name = f"{function.__module__}.{function.__qualname__}"
        _parts[name] = announced(label)(called_by_address(function))
        result = _RESULTS[function.__annotations__["return"]]

        class Typing(AbstractTemplate):
            key = function

            def generic(self, arguments: Any, keywords: Any) -> Any:
                return None if keywords else result(*map(types.unliteral, arguments))

        infer_global(function, types.Function(Typing))
        lower_builtin(function, types.VarArg(types.Any))(functools.partial(_call, name))
        return function

    return decorate


def _address(name: str, signature: Any) -> int:
    _parts[name].compile(signature)
    part = _parts[name].overloads[signature.args]
    return int(part.library.get_pointer_to_function(part.fndesc.llvm_func_name))


def _call(name: str, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Write the instructions that call a part, and before that find its address if need be."""
    convention, result, arguments = context.call_conv, signature.return_type, signature.args
    pointer = convention.get_function_type(result, arguments).as_pointer()
    slot = cgutils.add_global_variable(builder.module, pointer, ADDRESS_OF_PART)
    slot.linkage, slot.initializer = "internal", pointer(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        find = functools.partial(_address, name, result(*arguments))
        task = python.unserialize(python.serialize_object(find))
        with builder.if_then(cgutils.is_not_null(builder, task)):
            address = python.call_function_objargs(task, ())
            python.decref(task)
            with builder.if_then(cgutils.is_not_null(builder, address)):
                builder.store(builder.bitcast(python.long_as_voidptr(address), pointer), slot)
                python.decref(address)
        failed = python.c_api_error()
        python.gil_release(lock)
        with builder.if_then(failed):
            convention.return_exc(builder)
    status, value = convention.call_function(builder, builder.load(slot), result, arguments, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value
