"""The ``kryduce`` command. Nothing heavy is imported until a command runs."""

from kryduce.cli.main import main

__all__ = ["main"]
