"""Text files and workbooks: from bytes to cells, numbers and dates."""
