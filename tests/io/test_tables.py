import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from mcjax import InputError, read_draws
from mcjax.io import limits
from mcjax.io.selection import select_values
from tests.io.fixtures import long_rows, numbers, rows_of, write

VALUES = numbers(3, 12, 2)
HEADER, BODY = "chain,draw,mu,tau\n", rows_of(long_rows(VALUES))
TEXT = HEADER + BODY


def each_line(change, text=TEXT):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


def numbered(pattern):
    return "".join(pattern.format(i + 1, line) + "\n" for i, line in enumerate(BODY.splitlines()))


SAME = {
    "plain": TEXT,
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "gzip": gzip.compress(TEXT.encode()),
    "latin-1 comment": f"# café\n{TEXT}".encode("latin-1"),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "no last line end": TEXT[:-1],
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "semicolons and tabs": TEXT.replace(",", ";\t"),
    "aligned": each_line(lambda line: "  " + line.replace(",", "   ")),
    "spaced": TEXT.replace(",", ", "),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": TEXT.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each_line(quoted).replace(".", ","),
    "typographic minus": TEXT.replace("-", "−"),
    "blank rows": TEXT.replace("\n", "\n\n", 4) + ",,,\n  \n",
    "title": f"Draws of run 3\n{TEXT}",
    "padded title": f"Draws of run 3,,,\n,,,\n{TEXT}",
    "export details": f"Rows,36,,\nExported,2024-01-02,,\n\n{TEXT}",
    "separator hint": "sep=;\n" + TEXT.replace(",", ";"),
    "code fence": f"```csv\n{TEXT}```\n",
    "empty last column": each_line(lambda line: f"{line},"),
    "empty last column below the header": HEADER + each_line(lambda line: f"{line},", BODY),
    "R write.csv": f'"",{quoted(HEADER[:-1])}\n' + numbered('"{}",{}'),
    "R write.table": (quoted(HEADER[:-1]) + "\n" + numbered('"{}",{}')).replace(",", " "),
    "R unquoted": (HEADER + numbered("{},{}")).replace(",", "\t"),
    "R write.csv2": (f",{HEADER}" + numbered('"{}",{}')).replace(",", ";").replace(".", ","),
    "named rows": f",{HEADER}" + numbered("row{},{}"),
    "posterior package": ".chain,.iteration,mu,tau\n" + BODY,
    "cmdstanpy": "chain__,iter__,mu,tau\n" + BODY,
    "savetxt": f"# {TEXT}",
    "text column": f"note,{HEADER}" + numbered('"a, b; {}",{}'),
    "labelled chains": HEADER + each_line(lambda line: f"run {line}", BODY),
    "reversed rows": HEADER + rows_of(long_rows(VALUES)[::-1]),
    "interleaved": "chain,mu,tau\n"
    + rows_of([c, *VALUES[c, d]] for d in range(12) for c in range(3)),
    "warm-up flag": f"warmup,{HEADER}TRUE,1,0,99,99\n" + each_line("FALSE,{}".format, BODY),
    "row for each value": "Iteration,Chain,Parameter,value\n"
    + rows_of([d, c, ("mu", "tau")[k], v] for (c, d, k), v in np.ndenumerate(VALUES)),
}


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_a_table_gives_the_same_draws(tmp_path, form):
    draws = read_draws(write(tmp_path / "draws.csv", SAME[form]))
    assert (draws.names, draws.warnings) == (("mu", "tau"), ())
    np.testing.assert_array_equal(draws.values, VALUES)


REFUSED = {
    "": "is empty",
    "# nothing\n\n": "only blank lines and comments",
    HEADER: "header but no rows",
    TEXT + "3,13,0.5\n": "line 38: found 3 fields, expected 4. The table is ragged",
    TEXT + "3,13,0.5,1,2\n": "line 38: found 5 fields",
    TEXT + "3,13,0.": "line 38.*cut off",
    TEXT + "3,13,0.5,1e-": "line 38.*cut off",
    TEXT + "3,13,oops,1\n": "line 38, column 'mu': 'oops' is not a number",
    TEXT + "#DIV/0!,13,1,1\n": "line 38, column 'chain'",
    TEXT + '3,13,"1,234.5",1\n': "thousands separators",
    TEXT + '3,13,"1,234",1\n': "thousands separators",
    TEXT + ",13,1,1\n": "line 38: the column 'chain' is empty",
    TEXT + "3,12,1,1\n": "line 38: draw repeats an earlier value in the same chain",
    TEXT + "4,1,1,1\n": "unequal lengths.*more than half",
    TEXT + TEXT: "line 38: the header appears again",
    HEADER + "-,-,mg,mg\n" + BODY: "header could be line 1.*row of units",
    "a,b\nabout 1,2.5\n1,2\n3,4\n": "line 2, column 'a'",
    "note,mu\na,1\nb,2\nTotal,3\n": "'Total', is a summary",
    'note,mu\n"a\nb",1\nc,2\n': "line 2: a quote is not closed, or a field spans lines",
    BODY: "no column names.*--columns",
    ",0,1\n0,0.5,1.5\n1,2.5,3.5\n": "2 rows of 2 numbers and no column names",
    "0,1\n0.5,1.5\n2.5,3.5\n": "2 rows of 2 numbers and no column names",
    "mu,mu\n1,2\n": "both called 'mu'",
    "draw,mu\n1,0.5\n2,0.6\n1,0.7\n2,0.8\n": "line 4.*add a column called chain",
    "mu;tau\n1,234;2\n5,678;3\n": "line 2: the ',' in '1,234' could mark decimals or thousands",
    "mu;tau\n1.234;2\n5.678;3\n": "could mark decimals or thousands",
    "mu;tau\n0,5;2\n0,25;1.234\n": "line 3, column 'tau'",
    "mu\n1,5\n2,5\n3,25\n": "decimal commas",
    "mu,tau\n1,5,2,5\n3,5,4,5\n": "header 'mu,tau' has 2 fields, but the rows below have 4",
    "mu,tau\n0.5,1.5,2\n0.7,1.2,3\n": "rows have 3 fields, but the header has 2",
    "mu_chain1,tau_chain1\n0.5,1.5\n": "not all chains of one variable",
    TEXT + "\0\0\0": "line 38: this is binary",
    '{"mu": [1, 2]}': "is JSON",
}


@pytest.mark.parametrize("text", REFUSED, ids=REFUSED.values())
def test_a_bad_or_ambiguous_table_gets_a_message_with_the_cause(tmp_path, text):
    with pytest.raises(InputError, match=rf"(?=.*(draws\.csv|chain 4)).*{REFUSED[text]}"):
        read_draws(write(tmp_path / "draws.csv", text))


@pytest.mark.parametrize("cell", ["NaN", "NA", "", "#N/A"])
def test_a_missing_draw_is_refused_with_its_line(tmp_path, cell):
    path = write(tmp_path / "draws.csv", f"mu,tau\n{cell},1.5\n2.5,3\n4,5\n")
    with pytest.raises(InputError, match=r"mu is NaN or missing.*draws\.csv, line 2"):
        select_values(path, var="mu")
    assert "Left out of the gap estimate" in select_values(path, var="tau").model.warnings[0]


@pytest.mark.parametrize("text", ['mu\n""\n1.5\n2\n', 'mu\n1.5\n""\n2\n', "nan\n1.5\n2\n"])
def test_a_missing_draw_in_a_single_column_is_not_a_blank_row(tmp_path, text):
    with pytest.raises(InputError, match="NaN or missing in 1 of 3"):
        select_values(write(tmp_path / "draws.csv", text))


@pytest.mark.parametrize("header", ["", "mu\n", "Run 3\n\nmu\n", 'Run 3\n""\nmu\n', "# mu\n"])
def test_a_single_column_is_one_chain(tmp_path, header):
    path = write(tmp_path / "draws.txt", header + "1.5\n-2\n3e1\n")
    assert select_values(path).values.tolist() == [[1.5, -2, 30]]


def test_options_settle_what_is_ambiguous(tmp_path):
    matrix = VALUES[:, :, 0]
    path = write(tmp_path / "a.csv", rows_of(matrix))
    np.testing.assert_array_equal(read_draws(path, columns="draws")["x"], matrix)
    np.testing.assert_array_equal(read_draws(path, columns="chains")["x"], matrix.T)
    np.testing.assert_array_equal(read_draws(path, columns="variables")["x[1]"], [matrix[:, 1]])
    for text in ("mu;tau\n1,234;2\n5,5;3\n", "mu\n1,234\n5,5\n"):
        assert read_draws(write(path, text), decimal=",")["mu"].tolist() == [[1.234, 5.5]]
    np.testing.assert_array_equal(read_draws(write(path, TEXT), burn_in=5).values, VALUES[:, 5:])
    with pytest.raises(InputError, match="leaves none of the 12"):
        read_draws(path, burn_in=12)


def test_a_header_need_not_line_up_with_its_rows(tmp_path):
    matrix = read_draws(write(tmp_path / "a.csv", "S[1,1],S[2,1],mu\n0.5,1.5,2.5\n"))
    assert matrix.names == ("S[1,1]", "S[2,1]", "mu") and matrix["S[2,1]"] == 1.5
    from_r = read_draws(write(tmp_path / "a.csv", '"mu" "tau"\n"1" 0.5 NA\n"2" 1.5 NA\n'))
    assert from_r["mu"].tolist() == [[0.5, 1.5]]


def test_columns_called_chains_are_chains(tmp_path):
    text = "draw,mu.chain2,mu.chain1,mu.chain3\n" + rows_of(
        [d, *VALUES[[1, 0, 2], d, 0]] for d in range(12)
    )
    np.testing.assert_array_equal(read_draws(write(tmp_path / "a.csv", text))["mu"], VALUES[..., 0])


def test_a_column_that_looks_like_chain_labels_is_pointed_out(tmp_path):
    rows = [[chain, *row] for chain, _, *row in long_rows(VALUES)]
    path = write(tmp_path / "a.csv", "walker,mu,tau\n" + rows_of(rows))
    assert "--chain-column walker" in read_draws(path).warnings[0]
    np.testing.assert_array_equal(read_draws(path, chain_column="walker").values, VALUES)


def test_a_legacy_code_page_is_guessed_aloud_or_given(tmp_path):
    guessed = read_draws(write(tmp_path / "a.csv", "µ,b\n1,2\n".encode("cp1252")))
    assert guessed["μ"] == 1 and "Windows-1252" in guessed.warnings[0]
    given = read_draws(write(tmp_path / "a.csv", "мю,b\n1,2\n".encode("cp1251")), encoding="cp1251")
    assert (given.names, given.warnings) == (("мю", "b"), ())
    with pytest.raises(InputError, match="encoding must name"):
        read_draws(tmp_path / "a.csv", encoding="zlib")


def test_unequal_chains_are_cut_with_a_warning(tmp_path):
    draws = read_draws(write(tmp_path / "a.csv", HEADER + rows_of(long_rows(VALUES)[:-2])))
    np.testing.assert_array_equal(draws.values, VALUES[:, :10])
    assert re.search(r"unequal lengths, from 10 draws \(chain 3\).*discards 4", draws.warnings[0])


def test_rows_filtered_out_are_noticed(tmp_path):
    path = write(tmp_path / "a.csv", "draw,mu\n1,0.5\n2,0.1\n4,0.3\n")
    assert "unevenly spaced" in read_draws(path).warnings[0]


def test_several_files_are_matched_by_column_name(tmp_path):
    write(tmp_path / "c2.csv", "mu,tau\n" + rows_of(VALUES[0]))
    write(tmp_path / "c10.csv", "tau,mu\n" + rows_of(VALUES[1, :, ::-1]))
    np.testing.assert_array_equal(read_draws(str(tmp_path / "c*.csv")).values, VALUES[:2])
    for text, message in [
        ("mu,sigma\n" + rows_of(VALUES[1]), "not from the same model.*sigma, tau"),
        ("mu,tau\n" + rows_of(VALUES[0]), "hold the same draws"),
    ]:
        with pytest.raises(InputError, match=message):
            read_draws([tmp_path / "c2.csv", write(tmp_path / "other.csv", text)])
    with pytest.raises(InputError, match="given twice"):
        read_draws([tmp_path / "c2.csv"] * 2)
    with pytest.raises(InputError, match="is a folder"):
        read_draws(tmp_path)
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_draws(tmp_path / "absent.csv")


def test_a_fault_far_into_a_file_is_found_on_its_line(tmp_path):
    values = numbers(45_000, 2)
    path = write(tmp_path / "a.csv", "mu,tau\n" + rows_of(values))
    np.testing.assert_array_equal(read_draws(path).values[0], values)
    with pytest.raises(InputError, match="line 45002, column 'tau'"):
        read_draws(write(path, path.read_text() + "1,x\n1,2\n"))


@pytest.mark.parametrize(
    ("limit", "value"),
    [("MAX_BYTES", 99), ("MAX_LINE", 9), ("MAX_VALUES", 99), ("MAX_VARIABLES", 3)],
)
def test_limits_are_enforced(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=f"limit of {value} "):
        read_draws(write(tmp_path / "a.csv", TEXT))


def test_gzip_may_not_expand_without_bound_or_be_cut_off(tmp_path):
    path = write(tmp_path / "a.csv.gz", gzip.compress(b" " * 2**20 + b"\n") * 40)
    with pytest.raises(InputError, match="expands past its limit"):
        read_draws(path)
    with pytest.raises(InputError, match="cut off"):
        read_draws(write(path, gzip.compress(TEXT.encode())[:-20]))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "draws.csv"


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=6),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("\t", ",")]),
)
def test_any_float_survives_a_round_trip(scratch, rows, marks):
    text = ("a,b\n" + rows_of([(0.5, 0.25), *rows])).replace(",", marks[0]).replace(".", marks[1])
    assert read_draws(write(scratch, text)).values[0, 1:].tolist() == [list(row) for row in rows]


@given(st.sampled_from(sorted(SAME)), st.integers(0, 200), st.integers(0, 9), st.binary(max_size=4))
def test_damage_gives_draws_or_a_message_but_never_a_crash(scratch, form, start, length, junk):
    data = write(scratch, SAME[form]).read_bytes()
    try:
        draws = read_draws(write(scratch, data[:start] + junk + data[start + length :]))
    except InputError as error:
        assert "draws.csv" in str(error) or "chain" in str(error)
    else:
        assert draws.values.shape[2] == len(draws.names)


def test_read_columns_keeps_numbers_text_and_truth(tmp_path):
    text = 'Doses\n\n"";"time";"group";"ok"\n"1";0,5;"a";TRUE\n"2";1;"b";FALSE\n'
    columns = mcjax.read_columns(write(tmp_path / "data.csv", text))
    assert {name: column.tolist() for name, column in columns.items()} == {
        "time": [0.5, 1.0],
        "group": ["a", "b"],
        "ok": [True, False],
    }
    with pytest.raises(InputError, match=r"data\.csv has no column 'tme'\. Did you mean 'time'"):
        columns["tme"]


def test_read_columns_refuses_gaps_unless_allowed(tmp_path):
    path = write(tmp_path / "data.csv", "t,y\n0,1\n1,\n")
    with pytest.raises(InputError, match="line 3: the column 'y' is empty"):
        mcjax.read_columns(path)
    np.testing.assert_array_equal(mcjax.read_columns(path, allow_missing=True)["y"], [1, np.nan])
    with pytest.raises(InputError, match="no header"):
        mcjax.read_columns(write(path, "5,1\n6,2\n"))
