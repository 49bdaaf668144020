"""The kinds of file that people export, each read as rows or as samples."""
