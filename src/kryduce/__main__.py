"""Runs the command line as ``python -m kryduce``."""

import sys

from kryduce.cli import main

sys.exit(main())
