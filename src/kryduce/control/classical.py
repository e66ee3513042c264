"""An alias."""

from kryduce.control.system import System

sample = System.response
