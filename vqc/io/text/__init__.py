"""Delimited text: from bytes, to a layout, to regular rows, to a table."""
