"""The results as one self-contained web page."""

from p2xn.report._page import shown_columns as shown_columns
from p2xn.report._page import shown_value as shown_value
from p2xn.report._page import write_report

# Names that this leaves out are for p2xn's own packages, and may change.
__all__ = ["write_report"]
