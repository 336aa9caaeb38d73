"""What the kernels and their CPU twins must agree on."""

# The pieces in which threads share out a matrix.
ROWS, COLUMNS = 32, 1024
# The distance from an apex, in σ, that takes half of a table of curves.
NEAR = 3.0


def n_tiles(n_rows: int = 1, n_columns: int = 1) -> int:
    """How many pieces a matrix has."""
    return -(-n_rows // ROWS) * -(-n_columns // COLUMNS)
