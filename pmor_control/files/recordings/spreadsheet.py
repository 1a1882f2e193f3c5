"""Read the sheet of an Excel workbook that has the wanted columns."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from ...core.errors import ReductionError
from .header import find_header, no_header
from .request import MissingColumnError, Request, Series
from .rows import HEAD, Head, Row
from .table import read_columns

_LAST_ROW = 2**20  # of an Excel sheet. openpyxl yields every empty row before a later one.


def read_spreadsheet(file: Path, request: Request, sheet: str | None, limit: int) -> list[Series]:
    """The requested columns of a workbook that unpacks to at most `limit` bytes."""
    from openpyxl import load_workbook

    try:
        with file.open("rb") as stream, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, none of which holds data.
            warnings.filterwarnings("ignore", module="openpyxl")
            if sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()) > limit:
                raise ReductionError(
                    f"{file} unpacks to more than the limit of {limit >> 30} GiB. Split it, or "
                    "load it yourself and give the arrays to pmor.Experiment."
                )
            book = load_workbook(stream, read_only=True, data_only=True)
            return _read_book(file, {page.title: page for page in book.worksheets}, request, sheet)
    except ReductionError:
        raise
    except Exception as error:  # Damage surfaces as nearly any exception of zipfile or the parser.
        raise ReductionError(
            f"{file} is damaged or is no .xlsx workbook ({type(error).__name__}: {error}). "
            "Save it again as .xlsx or CSV."
        ) from error


def _read_book(
    file: Path, pages: dict[str, Any], request: Request, sheet: str | None
) -> list[Series]:
    if sheet is not None:
        if sheet not in pages:
            raise ReductionError(f"{file} has no sheet {sheet!r}. Give one of {list(pages)}.")
        pages = {sheet: pages[sheet]}
    mark = request.decimal or "."
    sources = {name: f"{file}, sheet {name!r}" for name in pages}
    headers, errors = {}, []
    for name, page in pages.items():
        head = _head(_rows(sources[name], page, mark))
        try:
            if not (header := find_header(sources[name], head, request)):
                raise no_header(sources[name], head, request)
            headers[name] = header
        except MissingColumnError as error:
            errors.append((head.length, error))
    if not headers:
        raise max(errors, key=lambda item: item[0])[1]
    if len(headers) > 1:
        raise ReductionError(
            f"{file} has the columns on several sheets: {list(headers)}. Choose one with sheet=."
        )
    ((name, header),) = headers.items()
    rows = itertools.islice(_rows(sources[name], pages[name], mark), header.line, None)
    return read_columns(sources[name], header, (row for row in rows if row.cells), request)


def _head(rows: Iterator[Row]) -> Head:
    top = list(itertools.islice(rows, HEAD))
    return Head(len(top), lambda k: [top[k]])


def _rows(source: str, page: Any, mark: str) -> Iterator[Row]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        if number > _LAST_ROW:
            raise ReductionError(
                f"{source} has a row beyond Excel's last, {_LAST_ROW:,}, so it is damaged. "
                "Save it again as .xlsx or CSV."
            )
        yield Row(number, [_text(value, mark) for value in values] if values else [])


def _text(value: object, mark: str) -> str:
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    return "" if value is None else str(value)
