"""How large an input may be. Each limit lies far above real use, and is checked before reading."""

from morpho.errors import InputError

MIB = 2**20

MAX_VERTICES = 20_000_000
MAX_FACES = 2 * MAX_VERTICES
MAX_VOXELS = 1024**3
MAX_FILE_BYTES = 2048 * MIB
MAX_TABLE_BYTES = 256 * MIB
MAX_TABLE_CELLS = 20_000_000
MAX_TRANSFORM_BYTES = MIB

# Beyond its first FREE_BYTES, a packed file may grow by at most MAX_RATIO. Meshes and tables
# grow by 2 to 15, and a file made to exhaust memory by about 1,000.
FREE_BYTES = 32 * MIB
MAX_RATIO = 100
# A mask may pack as well as zeros do, so the ratio holds only for volumes larger than this.
FREE_VOXELS = 512**3
# No deflate stream grows by more than this, so a larger claim in a header is false.
DEFLATE_RATIO = 1032


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse a count from a header before anything of that size is allocated."""
    if not 0 <= count <= limit:
        raise InputError(
            f"its header claims {count:,} {what}, and morpho reads 0 to {limit:,}. "
            "The file is probably damaged; copy or make it again."
        )


def check_cells(count: int) -> None:
    """Refuse a table with too many cells."""
    if count > MAX_TABLE_CELLS:
        raise InputError(
            f"it has over {MAX_TABLE_CELLS:,} cells, the most that morpho reads. Save only the "
            "rows and columns that the study needs."
        )
