"""Reading the files that users bring."""

from kryduce.io.chains import read_chain

__all__ = ["read_chain"]
