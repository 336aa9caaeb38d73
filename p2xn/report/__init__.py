"""The results as one self-contained web page."""

from p2xn.report._page import write_report

__all__ = ["write_report"]
