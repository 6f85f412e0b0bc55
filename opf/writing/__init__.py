"""Writing cases and tables to files, whole or not at all."""

from opf.writing.atomic import atomic_write
from opf.writing.csv_file import write_csv
from opf.writing.formats import save_case

__all__ = ["atomic_write", "save_case", "write_csv"]
