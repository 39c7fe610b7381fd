"""The connections in a file of any form: an edge list, a graph or a matrix."""

from stimtrain.errors import InputError
from stimtrain.files.tables.source import ARRAY_FORMATS, Source
from stimtrain.files.tables.table import read_table
from stimtrain.files.wiring.edge_columns import find_edge_list
from stimtrain.files.wiring.edges import edge_matrix
from stimtrain.files.wiring.matrices import Matrix, matrix_from, read_matrix


def read_connections(
    source: Source,
    rows: str | None = None,
    kinds: list[str] | None = None,
    weight: str | bool | None = None,
    is_wiring: bool = False,
) -> Matrix:
    """Read a wiring, which may leave out what is not connected, or else a target, which may not.

    The other arguments are those of `read_wiring`.
    """
    section = "connectome" if is_wiring else "task"
    table = None if source.format in ARRAY_FORMATS else read_table(source)
    if table and (edge_list := find_edge_list(table, weight)):
        if rows is not None:
            raise source.error(f"is an edge list, whose header gives the direction; leave out {section}.rows")
        if not is_wiring and edge_list.header.line == 0 and "weight" not in edge_list.columns:
            raise source.error("holds no rows of numbers")
        return edge_matrix(edge_list, kinds)
    try:
        matrix = matrix_from(table, is_wiring, rows) if table else read_matrix(source)
    except InputError as error:
        if table and max(len(row.cells) for row in table.rows) < min(len(table.rows) - 1, 10):
            raise InputError(f"{error}. If it is an edge list, give it a header with pre and post") from None
        raise
    for option, value in (("kinds", kinds), ("weight", weight)):
        if value is not None:
            raise source.error(f"is a matrix, not an edge list; leave out connectome.{option}")
    return matrix
