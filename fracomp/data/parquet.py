"""A Parquet file, as the text of its table, so that it is read by the same rules as any other."""

import io

from fracomp.data.cells import SAVE_LESS
from fracomp.support.errors import DataError
from fracomp.support.extras import import_extra

_MOST_CELLS = 10**8


def parquet_text(data: bytes) -> bytes:
    import pandas as pd

    pyarrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    try:
        shape = parquet.read_metadata(io.BytesIO(data))
        if (cells := shape.num_rows * shape.num_columns) > _MOST_CELLS:
            raise DataError(
                f"The table has {cells:,} cells, and the limit is {_MOST_CELLS:,}.", SAVE_LESS
            )
        table = pd.read_parquet(io.BytesIO(data))
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError("The Parquet file is damaged.", "Download or save it again.") from error
    row_numbers = table.index.name is None and table.index.dtype.kind == "i"
    return table.to_csv(index=not row_numbers, lineterminator="\n").encode()
