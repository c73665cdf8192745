"""Files in, files out. Formats are told from the content on reading, and the name on writing."""

from vqc.io.grids.reader import read_grid
from vqc.io.matrices.files import read_matrix, write_matrix
from vqc.io.restarts import read_restart, write_restart
from vqc.io.table import read_table
from vqc.io.writers import write_dataset, write_table

__all__ = [
    "read_grid",
    "read_matrix",
    "read_restart",
    "read_table",
    "write_dataset",
    "write_matrix",
    "write_restart",
    "write_table",
]
