"""These modules read the kinds of file that people export, as rows or as samples of readings."""
