"""Tables and reports in statsmodels' style, rendered as plain text, HTML, LaTeX or CSV.

Cells can contain the user's text, such as factor levels, so each renderer escapes it. statsmodels'
own renderers do not.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile, zip_longest

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WARNING_PREFIX = "Warning: "
_PAGE_WIDTH = 78
_MIN_WRAPPED_WIDTH = 15  # of a column, so that a number is never wrapped
_MAX_LATEX_TITLE_WIDTH = 62  # bold characters that fit on one line of an article
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")
#: An interval, or a negative estimate with a p-value.
_NUMERIC_TEXT = re.compile(r"\[-?[\d.inf]+, -?[\d.inf]+\]|-[\d.]+( \(p [<=] [\d.]+\))?")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # not arguments of \\
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",  # as in a formula; the text tilde is an accent
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}

type Row = list[str]


def format_number(value: float, decimals: int = 4) -> str:
    """Format `value` in about ten characters, without rounding it to zero. NaN is blank."""
    if np.isnan(value):
        return ""
    magnitude = abs(value)
    # Use scientific notation where fixed notation would show under two significant digits, or ten
    # digits before the point.
    if 0 < magnitude < 10.0 ** (1 - decimals) or magnitude >= 1e9:
        return f"{value:.2e}"
    # Keep at most eight digits, so that large values get fewer decimals. "z" avoids "-0.0".
    max_decimals = max(0, 8 - len(str(int(magnitude))))
    return f"{value:z.{min(decimals, max_decimals)}f}"


def format_fixed(value: float, decimals: int = 3) -> str:
    """Format `value` with exactly `decimals` decimals. NaN is blank."""
    return "" if np.isnan(value) else f"{round(value, decimals):z.{decimals}f}"


class Table(SimpleTable):
    """Rows of text under a title.

    Parameters
    ----------
    title : str
    headers : list of str
        One for each column, or empty for a table with no header row.
    rows : iterable
        The cells of each row, which are converted to text.
    alignments : str
        "l", "r", or "p" for a paragraph, for each column. By default only the first is
        left-aligned.
    min_widths : list of int
        The minimum widths of the leading columns in plain text, which align successive tables.
    """

    def __init__(
        self,
        title: str,
        headers: Sequence[str],
        rows: Iterable[Iterable[object]],
        alignments: str = "l",
        min_widths: Sequence[int] = (),
    ) -> None:
        all_rows = [headers, *rows] if headers else rows
        super().__init__([list(map(str, row)) for row in all_rows], title=title)
        self.alignments = alignments
        self.min_widths = min_widths
        if headers:
            self[0].datatype = "header"

    @classmethod
    def from_paragraphs(cls, title: str, paragraphs: Mapping[str, str]) -> Table:
        """Build a table of labeled paragraphs, without the empty ones."""
        rows = [[f"{label}:", text] for label, text in paragraphs.items() if text]
        return cls(title, [], rows, "lp")

    def _read_content(self) -> tuple[str, list[Row], list[Row], str]:
        """Return the title, the header rows, the body rows and the alignment of each column.

        They come from the current cells, which the user may have edited as in statsmodels. Control
        characters are escaped, and the rows are padded to equal length.
        """
        column_count = max(map(len, self), default=1)
        rows = [[*map(_escape_controls, row), *[""] * (column_count - len(row))] for row in self]
        # A row that the user inserted is a plain list, with no datatype.
        header_rows = takewhile(lambda row: getattr(row, "datatype", "") == "header", self)
        header_count = len(list(header_rows))
        alignments = self.alignments[:column_count].ljust(column_count, "r")
        title = _escape_controls(self.title or "")
        return title, rows[:header_count], rows[header_count:], alignments

    def as_text(self) -> str:
        """Override `SimpleTable.as_text`: render plain text, wrapping cells to fit the page."""
        title, header_rows, body_rows, alignments = self._read_content()
        widths = _compute_column_widths(header_rows + body_rows, alignments, self.min_widths)
        table_width = _sum_widths(widths)
        lines = [line.center(table_width) for line in textwrap.wrap(title, table_width)]
        lines.append("=" * table_width)
        if header_rows:
            lines += _render_text_rows(header_rows, widths, alignments)
            lines.append("-" * table_width)
        lines += _render_text_rows(body_rows, widths, alignments)
        lines.append("=" * table_width)
        return "\n".join(map(str.rstrip, lines))

    def as_html(self) -> str:
        """Override `SimpleTable.as_html`. Left-aligned columns are labels, in <th> cells."""
        title, header_rows, body_rows, alignments = self._read_content()
        body_tags = ["td" if alignment == "r" else "th" for alignment in alignments]
        lines = ['<table class="simpletable">', f"<caption>{html.escape(title)}</caption>"]
        lines += [_render_html_row(row, ["th"] * len(row)) for row in header_rows]
        lines += [_render_html_row(row, body_tags) for row in body_rows]
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        """Override `SimpleTable.as_latex_tabular`. `center` also selects a smaller font."""
        title, header_rows, body_rows, alignments = self._read_content()
        columns = alignments.replace("p", r"p{0.75\linewidth}")
        lines = [rf"\begin{{tabular}}{{{columns}}}"]
        for title_line in textwrap.wrap(title, _MAX_LATEX_TITLE_WIDTH, break_on_hyphens=False):
            # A box of zero width stretches no column.
            box = rf"\makebox[0pt]{{\textbf{{{_escape_latex(title_line)}}}}}"
            lines.append(rf"\multicolumn{{{len(alignments)}}}{{c}}{{{box}}} \\")
        lines.append(r"\toprule")
        if header_rows:
            lines += [*map(_render_latex_row, header_rows), r"\midrule"]
        lines += [*map(_render_latex_row, body_rows), r"\bottomrule", r"\end{tabular}"]
        if center:
            preamble = r"\begin{center}\footnotesize\setlength{\tabcolsep}{4pt}"
            lines = [preamble, *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Override `SimpleTable.as_csv`, with the title as the first row."""
        title, header_rows, body_rows, _ = self._read_content()
        return _render_csv([[title], *header_rows, *body_rows])


class Report(Summary):
    """Tables followed by numbered notes, of which the warnings come first.

    statsmodels' `Summary` stores the notes as one string, `extra_txt`, with a line for each. A
    `header` precedes the `tables`, and states the estimand and the method.
    """

    def __init__(
        self, tables: list[Table], notes: Iterable[str], header: Table | None = None
    ) -> None:
        super().__init__()
        self.tables = tables
        self.header = header
        notes = sorted(dict.fromkeys(notes), key=lambda note: not note.startswith(WARNING_PREFIX))
        self.add_extra_txt(
            [f"[{number}] {_escape_controls(note)}" for number, note in enumerate(notes, 1)]
        )

    @property
    def _all_tables(self) -> list[Table]:
        """Any header, and then the tables."""
        return self.tables if self.header is None else [self.header, *self.tables]

    @property
    def _note_lines(self) -> list[str]:
        """A heading and one line for each note, or nothing if there are no notes."""
        return ["Notes:", *self.extra_txt.splitlines()] if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Override `Summary.as_text`, wrapping the notes to the page width."""
        tables = [table.as_text() for table in self._all_tables]
        notes = "\n".join(
            textwrap.fill(note, _PAGE_WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._note_lines
        )
        return "\n\n".join([*tables, notes]).rstrip()

    def as_html(self) -> str:
        """Override `Summary.as_html`, with an escaped paragraph for each note."""
        tables = [table.as_html() for table in self._all_tables]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._note_lines]
        return "\n".join(tables + notes)

    def as_latex(self) -> str:
        """Render the report for a document that loads the booktabs package."""
        tables = [table.as_latex_tabular() for table in self._all_tables]
        notes = [
            rf"\noindent{{\footnotesize {_escape_latex(note)}\par}}" for note in self._note_lines
        ]
        return "\n\n".join(tables + notes) + "\n"

    def as_csv(self) -> str:
        """Override `Summary.as_csv`, with a row for each note."""
        tables = [table.as_csv() for table in self._all_tables]
        notes = _render_csv([note] for note in self._note_lines)
        return "\n".join([*tables, notes])


def _compute_column_widths(
    rows: list[Row], alignments: str, min_widths: Sequence[int]
) -> list[int]:
    """Return column widths that fill the page, and exceed it only if wrapping cannot help."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded_widths = list(map(max, zip_longest(widths, min_widths[: len(widths)], fillvalue=0)))
    if _sum_widths(padded_widths) <= _PAGE_WIDTH:
        widths = padded_widths
    # Narrow the widest column, whose cells will wrap, until the table fits.
    while _sum_widths(widths) > _PAGE_WIDTH and max(widths) > _MIN_WRAPPED_WIDTH:
        widths[widths.index(max(widths))] -= 1

    # The right-aligned columns share any free width equally, and the first takes the remainder.
    free_width = max(0, _PAGE_WIDTH - _sum_widths(widths))
    right_aligned = [i for i, alignment in enumerate(alignments) if alignment != "l"] or [0]
    padding, remainder = divmod(free_width, len(right_aligned))
    for i in right_aligned:
        widths[i] += padding
    widths[0] += remainder
    return widths


def _sum_widths(widths: list[int]) -> int:
    """Return the width of a table, with one space between columns."""
    return sum(widths) + len(widths) - 1


def _render_text_rows(rows: list[Row], widths: list[int], alignments: str) -> Iterator[str]:
    """Yield the lines of `rows`. A cell that is wider than its column takes several lines."""
    for row in rows:
        for line_texts in zip_longest(*map(_wrap_cell, row, widths, strict=True), fillvalue=""):
            cells = (
                text.rjust(width) if alignment == "r" else text.ljust(width)
                for text, width, alignment in zip(line_texts, widths, alignments, strict=True)
            )
            yield " ".join(cells)


def _wrap_cell(cell: str, width: int) -> list[str]:
    """Split `cell` into lines of at most `width`. One that fits keeps its whitespace."""
    return textwrap.wrap(cell, width, break_on_hyphens=False) if len(cell) > width else [cell]


def _render_html_row(row: Row, tags: list[str]) -> str:
    """Return one <tr>, with each escaped cell in its entry of `tags`, "th" or "td"."""
    cells = (f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))
    return f"<tr>{''.join(cells)}</tr>"


def _render_latex_row(row: Row) -> str:
    """Return one row of a tabular environment, with its line break."""
    return " & ".join(map(_render_latex_cell, row)) + r" \\"


def _render_latex_cell(cell: str) -> str:
    """Escape `cell`, and typeset its minus signs in math mode if it is numeric."""
    # Scientific notation stays text, since math mode would typeset its e as a variable.
    if _NUMBER.fullmatch(cell) and "e" not in cell:
        return f"${cell}$"
    escaped = _escape_latex(cell)
    return escaped.replace("-", "$-$") if _NUMERIC_TEXT.fullmatch(cell) else escaped


def _render_csv(rows: Iterable[Row]) -> str:
    """Return `rows` as CSV text that is safe to open in a spreadsheet."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_escape_csv, row) for row in rows)
    return buffer.getvalue()


def _escape_controls(value: object) -> str:
    r"""Return `value` as one line, with control characters written as escapes, such as \n."""
    return _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], str(value))


def _escape_latex(text: str) -> str:
    """Escape special characters, and keep "--" from becoming a dash."""
    return text.translate(str.maketrans(_LATEX_ESCAPES)).replace("--", "-{}-")


def _escape_csv(cell: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula."""
    cell = cell.strip()
    is_formula = cell.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
