"""Named fields as people have them, with text, ids, times and units, as columns of numbers."""
