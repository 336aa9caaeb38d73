"""Limits on size: each is far above real data, so that only a damaged file or a slip meets it."""

from p2xn._errors import InputError

MAX_SCANS = 50_000_000  # 28 hours at 500 Hz
MAX_POINTS_A_SCAN = 10_000_000  # a profile spectrum has under a million
MAX_CHANNELS = 20_000  # masses in one region
MAX_CHANNEL_SPAN = 20_000_000  # from its lowest to its highest, in steps of the binning
MAX_HEADER_BYTES = 16_000_000  # of a netCDF-3 file; real ones take a few thousand
MAX_LIBRARY_BYTES = 4_000_000_000  # NIST's whole EI library is about 0.4 GB as text
MAX_TABLE_BYTES = 50_000_000  # a sample sheet or a table of targets, unpacked
MAX_TABLE_ROWS = 100_000
MAX_TABLE_COLUMNS = 2_000


def require_within(count: float, limit: int, what: str, unit: str, remedy: str) -> None:
    """Raise an `InputError` if `what` has more than `limit` of `unit`."""
    if count > limit:
        raise InputError(f"{what} has {count:,.0f} {unit}, and the limit is {limit:,}. {remedy}")
