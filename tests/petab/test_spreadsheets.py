"""Tables that a spreadsheet saved read like clean ones, or get a message if they are unclear."""

import csv
import io

import pytest

from mcjax.errors import InputError
from mcjax.petab import load
from mcjax.petab.reading import read_problem
from tests.petab.writing import write

TABLES = {
    "parameter": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|"
    "objectivePriorType|objectivePriorParameters\nk|log10|0.01|10|0.5|1|normal|1.125;0.5",
    "condition": "conditionId|conditionName|A\nc|5 µM, cold|2.5",
    "observable": "observableId|observableFormula|noiseFormula\ny|max(A, 0.5)|0.25",
    "measurement": "observableId|simulationConditionId|time|measurement\ny|c|0.5|1.234\ny|c|2|-3",
}


def cells(change=lambda cell: cell, **options):
    def saved(text):
        rows = csv.reader(io.StringIO(text), delimiter="\t")
        csv.writer(stream := io.StringIO(), **{"delimiter": "\t"} | options).writerows(
            [map(change, row) for row in rows]
        )
        return stream.getvalue().encode()

    return saved


decimal_comma = lambda cell: cell if "(" in cell else cell.replace(".", ",")
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "a Windows code page": lambda text: text.encode("cp1252"),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "empty rows and columns": lambda text: ("\t\t\n" + text.replace("\n", "\t\t\n\t\n")).encode(),
    "quoted": cells(quoting=csv.QUOTE_ALL),
    "padded": cells(lambda cell: f" {cell}\N{NO-BREAK SPACE}"),
    "commas": cells(delimiter=","),
    "semicolons and decimal commas": cells(decimal_comma, delimiter=";"),
    "a separator line": lambda text: b"sep=;\n" + cells(delimiter=";")(text),
    "a title": lambda text: f"Decay, second try\n\n{text}".encode(),
    "capitals": cells(lambda cell: {"1": "TRUE", "nominalValue": "Nominal Value"}.get(cell, cell)),
    "other numbers": cells(lambda cell: {"0.01": "1.00E-02", "-3": "−3"}.get(cell, cell)),
}


def meaning(path):
    _, parameters, study = read_problem(path)
    return parameters[1:], study[1:]


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_table_reads_like_a_clean_one(tmp_path, way):
    clean = meaning(path := write(tmp_path, **TABLES))
    for table in tmp_path.glob("*.tsv"):
        table.write_bytes(SAVED[way](table.read_text(encoding="utf-8")))
    assert meaning(path) == clean


@pytest.mark.parametrize("rows", ["y|c|1|1,234", "y|c|0,5|1.234", "y|c|0.5|1,234", "y|c|1|1,234.5"])
def test_a_mark_that_may_be_for_thousands_is_refused(tmp_path, rows):
    measurement = f"observableId|simulationConditionId|time|measurement\n{rows}"
    with pytest.raises(InputError, match=r"measurements.tsv, row 2: .*1[.,]234"):
        load(write(tmp_path, measurement=measurement))


def test_a_model_and_a_listing_saved_as_utf_16(tmp_path):
    clean = meaning(path := write(tmp_path))
    for each in (path, tmp_path / "model.xml"):
        each.write_text(each.read_text().replace("UTF-8", "UTF-16"), encoding="utf-16")
    assert meaning(path) == clean


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"conditionId\tA\nc\t5\xb5", "row 2: .* not a PEtab formula"),
        (b'conditionId\tconditionName\nc\t"5\nd\t6', "row 2: a quotation mark is not closed"),
        (b"PK\x03\x04", "is a workbook"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, data, words):
    path = write(tmp_path)
    (tmp_path / "conditions.tsv").write_bytes(data)
    with pytest.raises(InputError, match=words):
        load(path)
