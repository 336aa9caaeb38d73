"""The command line. Commands import what they need when they run, so that help is instant."""

from p2xn.cli._app import main

__all__ = ["main"]
