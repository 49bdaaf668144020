"""Turn named fields, with their text, ids, times and units, into columns of numbers."""
