"""Parquet files."""

from pathlib import Path

from msinterv.data import limits
from msinterv.data.files._raw import Options, Raw, check_size, check_width, library, numbered


def read_parquet(file: Path, options: Options) -> Raw:
    """Read a Parquet file. An index that has a name becomes a column."""
    with library("pyarrow.parquet", "a Parquet file") as parquet, file.open("rb") as stream:
        source = parquet.ParquetFile(stream)
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        check_width(source.metadata.num_columns)
        check_size(sum(group.total_byte_size for group in groups), limits.FILE_BYTES)
        frame = source.read().to_pandas(date_as_object=False)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Raw(numbered(frame.reset_index(named) if named else frame), typed=True)
