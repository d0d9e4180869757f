"""Reading and writing an entry of an array, in fewer instructions than Numba's general way."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.lowering import Lower


class DirectIndexing(Lower):
    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, call)
        return self.context.cast(self.builder, self.builder.load(address), call.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, call)
        return self.builder.store(self._cast_var(value, self.typeof(array.name).dtype), address)

    def _address(self, array: Any, index: Any) -> Any:
        """That of the entry, or None unless the index picks one number of a C-contiguous array."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = list(index_kind) if is_tuple else [index_kind]
        if self.context.enable_boundscheck or not (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, types.Number)
            and (kind.layout, kind.ndim, kind.aligned) == ("C", len(axes), True)
            and all(isinstance(axis, types.Integer) for axis in axes)
        ):
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        fields, places = self.loadvar(array.name), self.loadvar(index.name)
        lengths = cgutils.unpack_tuple(builder, model.get(builder, fields, "shape"))
        places = cgutils.unpack_tuple(builder, places) if is_tuple else [places]
        offset = None
        for axis, place, length in zip(axes, places, lengths, strict=True):
            place = self.context.cast(builder, place, axis, types.intp)
            if axis.signed:
                is_from_end = cgutils.is_neg_int(builder, place)
                place = builder.select(is_from_end, builder.add(place, length), place)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(model.get(builder, fields, "data"), [offset])
