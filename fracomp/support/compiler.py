"""numba's compiler, cut down to what plain loops over arrays need.

numba would optimise each function again in every caller. In one that allocates nothing, it would
also look for closures and array expressions, and track when each variable dies. Leaving that out
shortens the wait for a first result by a third, and changes no arithmetic.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba import types
from numba.core import cgutils, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.np.arrayobj import load_item, store_item

from fracomp.support.interrupts import interrupted_afterwards

ADDRESS_OF_PART = "address_of_part"
"""The name, among the instructions, of the variable by which a part is called ``on_demand``."""
_ONLY_FOR_ALLOCATING = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    typed_passes.NopythonRewrites,
    typed_passes.IRLegalization,
)
_HAS_WHOLE_PIPELINE = numba.version_info.short >= (0, 62)
"""Before this, LLVM's passes over a module rely on other passes over each function."""


class EntryCompiler(Compiler):
    """For a function that is called from Python or by its address."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = self.new_library()

    def new_library(self) -> Any:
        library = _MachineCode(self.state.targetctx.codegen(), "entry")
        library.counts_references = self.state.flags.nrt
        library.enable_object_caching()
        return library

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if self.state.flags.nrt or step not in _ONLY_FOR_ALLOCATING
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        with _remembering_operators():
            return super().compile_extra(function)

    def _compile_bytecode(self) -> Any:
        # numba tells apart the closures of one function by a count that each process starts at 1.
        # Two that different processes cached could then share a name, and one run for the other.
        self.state.func_id.unique_id = secrets.randbits(64)
        return super()._compile_bytecode()


class InternalCompiler(EntryCompiler):
    """For a function that only entries call, directly or through other such functions."""

    def new_library(self) -> Any:
        target = self.state.targetctx
        # numba wants a distinct built-in function as the entry. It only serves as a key.
        self.state.targetctx = target.subtarget(get_executable=lambda *_: object().__sizeof__)
        return _Instructions(target.codegen(), "internal")


class _OptimisedOnce(JITCodeLibrary):
    counts_references = False
    """If so, it needs all of numba's rounds of optimisation, which remove most of the counting."""
    _codegen: Any

    def _optimize_functions(self, module: Any) -> None:
        if self.counts_references or not _HAS_WHOLE_PIPELINE:
            super()._optimize_functions(module)
        else:
            module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.counts_references or not _HAS_WHOLE_PIPELINE:
            super()._optimize_final_module()
        else:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)


class _Instructions(_OptimisedOnce):
    """A function's own LLVM instructions, which become machine code only inside an entry."""

    def finalize(self) -> None:
        self._finalized = True


class _MachineCode(_OptimisedOnce):
    """An entry, with one copy of each function that it reaches."""

    def finalize(self) -> None:
        callees_first: dict[Any, None] = {}

        def add_callees(library: Any) -> None:
            for callee in library._linking_libraries:
                if callee not in callees_first:
                    if isinstance(callee, _Instructions):
                        add_callees(callee)
                    callees_first[callee] = None

        add_callees(self)
        # The linker takes a function only if one that it has already taken calls it.
        self._linking_libraries = list(reversed(callees_first))
        super().finalize()
        module = self._final_module
        has_parts = any(value.name.startswith(ADDRESS_OF_PART) for value in module.global_variables)
        if has_parts and any(function.name.startswith("cfunc.") for function in module.functions):
            raise TypeError("Only an entry that is compiled_in_place may reach a part on_demand.")

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        # Else it would call the copies in whichever entry was loaded first, whose sums may differ.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal

    def _finalize_final_module(self) -> None:
        with interrupted_afterwards():
            super()._finalize_final_module()


class _Lowering(Lower):
    """Reads and writes one element of an array in far fewer instructions than numba takes."""

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        address = self._address(array, index)
        if address is None:
            return super().lower_getitem(kind, expression, array, index, call)
        source = self.typeof(array.name)
        value = load_item(self.context, self.builder, source, address)
        return self.context.cast(self.builder, value, source.dtype, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> None:
        address = self._address(array, index)
        if address is None:
            super().lower_setitem(array, index, value, call)
            return
        target = self.typeof(array.name)
        store_item(self.context, self.builder, target, self._cast_var(value, target.dtype), address)

    def _address(self, array: Any, index: Any) -> Any:
        """That of ``array[index]``, or None unless there is a signed integer for each axis."""
        context, builder = self.context, self.builder
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = [types.unliteral(axis) for axis in (index_kind if is_tuple else [index_kind])]
        if not isinstance(kind, types.Array) or axes != [types.intp] * kind.ndim:
            return None
        fields, indices = self.loadvar(array.name), self.loadvar(index.name)
        model = context.data_model_manager[kind]
        return cgutils.get_item_pointer2(
            context,
            builder,
            model.get(builder, fields, "data"),
            cgutils.unpack_tuple(builder, model.get(builder, fields, "shape")),
            cgutils.unpack_tuple(builder, model.get(builder, fields, "strides"))
            if kind.layout == "A"
            else (),
            kind.layout,
            cgutils.unpack_tuple(builder, indices, kind.ndim) if is_tuple else [indices],
            wraparound=True,
            boundscheck=context.enable_boundscheck,
        )


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    _name = "fracomp_lowering"
    lowering_class = _Lowering


_signatures: dict[Any, Any] = {}
_find_signature = types.Function.get_call_type


def _remembered_signature(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    key = function, tuple(arguments)
    if not keywords and key in _signatures:
        function._impl_keys[_signatures[key].args] = function.typing_key
        return _signatures[key]
    found = _find_signature(function, context, arguments, keywords)
    # Any other is itself compiled from Python, with the options of each caller.
    if not keywords and function.get_impl_key(found) is function.typing_key:
        _signatures[key] = found
    return found


@contextmanager
def _remembering_operators() -> Iterator[None]:
    """Have numba search only once for what an operator does to some types.

    numba compiles one function at a time, so the compiling of a user's own code never sees this.
    """
    functions: Any = types.Function
    before, functions.get_call_type = functions.get_call_type, _remembered_signature
    try:
        yield
    finally:
        functions.get_call_type = before
