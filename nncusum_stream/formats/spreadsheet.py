"""This module writes users' text into CSV so that a spreadsheet does not run it as a formula."""

import re

# A formula's first character, as OWASP's page on CSV injection lists them, with their full-width
# forms. It may follow the start of a cell, or a semicolon or tab that splits the cell in a locale.
_FORMULA = r"""[\s'"]*[=+\-@\uff1d\uff0b\uff0d\uff20]"""
_CELL_START = r"(^|[;\t\r\n])"


def as_text_cell(text: str) -> str:
    """Put an apostrophe before whatever could start a formula.

    >>> as_text_cell("=1+1"), as_text_cell("a;@b"), as_text_cell("pump-7")
    ("'=1+1", "a;'@b", 'pump-7')
    """
    return re.sub(f"{_CELL_START}(?={_FORMULA})", r"\1'", text)


def from_text_cell(text: str) -> str:
    """Undo `as_text_cell`."""
    return re.sub(f"{_CELL_START}'(?={_FORMULA})", r"\1", text)
