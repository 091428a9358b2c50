"""Passing a named tuple of arrays to compiled code by its address.

numba passes a tuple field by field, and copies all of it at each use. With dozens of arrays that
doubles the time that compiling takes.
"""

import zlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The names of some arrays, each with the lengths of all its axes but the first."""


class Reference(types.Type):
    """The ``known`` lengths are constants of the compiled code, which makes short loops faster."""

    def __init__(self, target: Any, known: Shapes = ()) -> None:
        self.target, self.known = target, known
        super().__init__(f"&{target}{known or ''}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"Reference{zlib.crc32(self.name.encode())}", ()


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(
            manager, reference, manager.lookup(reference.target).get_value_type().as_pointer()
        )


@unbox(Reference)
def _from_address(reference: Reference, address: Any, unboxing: Any) -> Any:
    """Python gives a reference as a plain integer."""
    pointer = unboxing.pyapi.long_as_voidptr(address)
    return NativeValue(
        unboxing.builder.bitcast(pointer, unboxing.context.get_value_type(reference))
    )


def _field_type(reference: Reference, name: str) -> Any:
    field = reference.target[reference.target.fields.index(name)]
    return Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:  # type: ignore[override]
        return _field_type(reference, name) if name in reference.target.fields else None


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name))
    kind = _field_type(reference, name)
    if isinstance(kind, Reference):
        return address
    field = builder.load(address)
    for axis, length in enumerate(dict(reference.known).get(name, ()), 1):
        shape = context.data_model_manager[kind].get_field_position("shape")
        field = builder.insert_value(field, cgutils.intp_t(length), [shape, axis])
    return field


def _by_reference(typing_context: Any, fields: Any) -> Any:
    """A stand-in for a named tuple, valid until the caller returns. It counts no references."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(fields)(fields), generate


by_reference: Any = intrinsic(_by_reference)
