"""This package turns named fields, with their text, ids, times and units, into numeric columns."""
