"""Chains typed into spreadsheets and delimited text."""
