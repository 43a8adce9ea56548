"""Public data, read from the user's folder. A file that is not the expected one is refused."""

import codecs
import csv
import gzip
import json
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Line = tuple[int, list[str]]  # its number in the file, and its cells


class MissingData(Exception):
    """A case's data is not there, so the case is skipped."""


class BadData(Exception):
    """A file is there, and is not what the case needs."""


class Layout(NamedTuple):
    file: str
    rows: int  # of data, leaving out any header
    width: int
    features: slice
    response: int
    title: str | None = None  # the response's name, in a file that has a header
    classes: tuple[str, str] | None = None  # the labels that are read as 0 and 1
    unknown: str | None = None  # rows that hold this mark are dropped


LAYOUTS = {
    "admission": Layout("Admission_Predict.csv", 400, 9, slice(1, 8), 8, "Chance of Admit"),
    "communities": Layout("communities.data", 1994, 128, slice(5, 127), 127, unknown="?"),
    "ct682": Layout("ct_slices_first_682.csv", 682, 386, slice(1, 385), 385, "reference"),
    "diabetes10": Layout("diabetes64.csv", 442, 65, slice(1, 11), 0, "y"),
    "diabetes64": Layout("diabetes64.csv", 442, 65, slice(1, 65), 0, "y"),
    "ionosphere": Layout("ionosphere.data", 351, 35, slice(2, 34), 34, classes=("b", "g")),
    "landsat": Layout("sat.trn", 4435, 37, slice(0, 36), 36),
    "riboflavin": Layout("riboflavin.csv", 71, 4089, slice(1, 4089), 0, "y"),
    "sonar": Layout("sonar.all-data", 208, 61, slice(0, 60), 60, classes=("R", "M")),
    "urban": Layout("urban_training.csv", 168, 148, slice(1, 147), 147, "GLCM3_140"),
    "wdbc": Layout("wdbc.data", 569, 32, slice(2, 32), 1, classes=("B", "M")),
}


@dataclass(frozen=True)
class Folder:
    path: Path | None

    def table(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The features and the response of a data set, unscaled."""
        layout = LAYOUTS[name]
        lines = _data_lines(self._text(layout.file), layout)
        X = [_numbers(layout.file, at, cells[layout.features]) for at, cells in lines]
        return np.array(X), np.array([_response(layout, line) for line in lines])

    def market(self, file: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean returns and their covariance, in per cent, from an OR-Library file."""
        lines = [_numbers(file, *line) for line in _split(self._text(file), None)]
        assets = sum(len(line) == 2 for line in lines)
        pairs = [(i + 1, j + 1) for i, j in zip(*np.triu_indices(assets))]
        widths = [1] + [2] * assets + [3] * len(pairs)
        triples = sorted(lines[1 + assets :])
        if (
            [len(line) for line in lines] != widths
            or lines[0] != [assets]
            or [(i, j) for i, j, _ in triples] != pairs
        ):
            raise BadData(
                f"{file}: expected the number of assets, a line 'mean deviation' for each, "
                "and a line 'i j correlation' for each i <= j"
            )
        means, deviations = 100 * np.array(lines[1 : 1 + assets]).T
        upper = np.zeros((assets, assets))
        upper[np.triu_indices(assets)] = [triple[2] for triple in triples]
        return means, deviations[:, None] * (upper + np.triu(upper, 1).T) * deviations

    def model(self, name: str) -> dict[str, Any]:
        """One entry of models.json."""
        try:
            models = json.loads(self._text("models.json"))
        except json.JSONDecodeError as error:
            raise BadData(f"models.json: {error}") from None
        if not isinstance(models, dict):
            raise BadData("models.json: expected an object that maps names to models")
        if name not in models:
            raise MissingData(f"models.json has no model {name}")
        return models[name]

    def _text(self, file: str) -> str:
        if self.path is None:
            raise MissingData("no --data folder was named")
        for path in self.path / file, self.path / f"{file}.gz":
            if path.is_file():
                try:
                    return _decode(path.read_bytes())
                except (OSError, EOFError, zlib.error) as error:
                    raise BadData(f"{path.name}: {error}") from None
        raise MissingData(f"the data folder has neither {file} nor {file}.gz")


def _decode(content: bytes) -> str:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # All that is read is ASCII, so a code page can spoil only names.
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _split(text: str, delimiter: str | None) -> list[Line]:
    """The lines that are not empty. With no delimiter, white space parts the cells."""
    lines = text.splitlines()
    rows = csv.reader(lines, delimiter=delimiter) if delimiter else map(str.split, lines)
    stripped = ([cell.strip() for cell in row] for row in rows)
    return [(at, cells) for at, cells in enumerate(stripped, 1) if any(cells)]


def _data_lines(text: str, layout: Layout) -> list[Line]:
    delimiter = next((mark for mark in ";\t," if text.count(mark) >= layout.rows), None)
    lines = _split(text, delimiter)
    if len(lines) != layout.rows + bool(layout.title):
        expected = f"{'one' if layout.title else 'no'} header and {layout.rows} rows"
        raise BadData(f"{layout.file}: {len(lines)} lines, not {expected}")
    for at, cells in lines:
        if len(cells) < layout.width or any(cells[layout.width :]):
            raise BadData(f"{layout.file}, line {at}: {len(cells)} columns, not {layout.width}")
    if layout.title and (title := lines.pop(0)[1][layout.response]) != layout.title:
        where = f"{layout.file}, column {layout.response + 1}"
        raise BadData(f"{where}: the header has {title!r}, not {layout.title!r}")
    return [line for line in lines if layout.unknown not in line[1]]


def _response(layout: Layout, line: Line) -> float:
    at, cell = line[0], line[1][layout.response]
    if layout.classes is None:
        return _numbers(layout.file, at, [cell])[0]
    if cell not in layout.classes:
        raise BadData(f"{layout.file}, line {at}: the class {cell!r} is not in {layout.classes}")
    return float(layout.classes.index(cell))


def _numbers(file: str, at: int, cells: list[str]) -> list[float]:
    numbers = []
    for cell in cells:
        try:
            numbers.append(float(cell))
        except ValueError:
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            raise BadData(f"{file}, line {at}: {cell!r} is not a finite number such as -1.5")
    return numbers
