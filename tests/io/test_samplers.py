"""CmdStan and CODA."""

import re
import tracemalloc

import numpy as np
import pytest

from mcjax import InputError, read_draws
from mcjax.io.selection import select_values
from tests.io.fixtures import TIMING, numbers, rows_of, stan_text, write

VALUES = numbers(10, 2)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"save_warmup": "false (Default)", "adapted": False},
        {"save_warmup": 1, "num_warmup": 7, "warm_rows": 7},
        {"save_warmup": "true", "num_warmup": 7, "warm_rows": 7},
        {"save_warmup": 1, "num_warmup": 7, "warm_rows": 7, "adapted": False},
        {"save_warmup": "true", "num_warmup": 10, "warm_rows": 10, "adapted": False},
        # Each phase writes iterations 0, 3, 6...
        {"save_warmup": 1, "num_warmup": 7, "warm_rows": 3, "thin": 3, "num_samples": 28}
        | {"adapted": False},
        {"save_warmup": "true", "algorithm": "fixed_param", "adapted": False},
        {"save_warmup": 1, "num_warmup": 5, "warm_rows": 0},  # Someone removed them.
        {"save_warmup": 1, "num_warmup": "", "num_samples": "", "warmup": 4, "iter": 14}
        | {"warm_rows": 4, "adapted": False},  # RStan.
    ],
    ids=str,
)
def test_warm_up_rows_are_never_draws(tmp_path, settings):
    draws = read_draws(write(tmp_path / "fit.csv", stan_text(VALUES, **settings)))
    assert draws.names == ("lp__", "mu", "tau")
    np.testing.assert_array_equal(draws.values[0, :, 1:], VALUES)
    assert draws.all_warnings() == ()  # Every warm-up row is marked as divergent.
    assert bool(draws.notes) == bool(settings.get("warm_rows"))


def test_warm_up_is_found_in_a_file_stripped_of_its_comments(tmp_path):
    text = re.sub("#.*\n", "", stan_text(VALUES, warm_rows=6))
    draws = read_draws(write(tmp_path / "fit.csv", text))
    np.testing.assert_array_equal(draws.values[0, :, 1:], VALUES)
    assert "Dropped 6 rows as warm-up" in draws.warnings[0]


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: re.sub("(#.*)", r'"\1",,,,,,,,', text),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_a_spreadsheet_does_not_hide_the_settings(tmp_path, resave):
    text = stan_text(VALUES, save_warmup=1, num_warmup=3, warm_rows=3, adapted=False)
    np.testing.assert_array_equal(
        read_draws(write(tmp_path / "f", resave(text)))["mu"][0], VALUES[:, 0]
    )


def test_elements_are_named_as_in_stan(tmp_path):
    values = numbers(10, 8)
    text = stan_text(values, "t.1,t.2,S.1.1,S.2.1,S.1.2,S.2.2,pair:2.1,z.1.real")
    draws = read_draws(write(tmp_path / "fit.csv", text))
    for name, column in {"t[1]": 0, "t.2": 1, "S[2, 1]": 3, "S[1,2]": 4, "pair:2[1]": 6}.items():
        np.testing.assert_array_equal(draws[name][0], values[:, column])
    event = select_values(draws, event="S[2,1] < z[1].real").values[0]
    np.testing.assert_array_equal(event, values[:, 3] < values[:, 7])
    with pytest.raises(InputError, match=r"no 't\[0\]'.*t\[1\], t\[2\].*count from 1"):
        draws["t[0]"]
    with pytest.raises(InputError, match="'S' is not a scalar"):
        draws["S"]


def test_the_gap_sees_every_variable_but_no_diagnostic(tmp_path):
    paths = [
        write(tmp_path / f"{seed}.csv", stan_text(numbers(10, 2, seed=seed), divergent=seed))
        for seed in (1, 2)
    ]
    chosen = select_values(paths, event="tau > 0")
    assert chosen.model.values.shape == (2, 10, 3) and chosen.is_event
    assert chosen.model.all_warnings()[0].startswith("3 of 20 transitions were divergent")


def test_a_file_cut_anywhere_in_its_rows_is_refused_or_flagged(tmp_path):
    text = stan_text(VALUES[:3], save_warmup=1, num_warmup=3, warm_rows=3).removesuffix(TIMING)
    for end in range(text.index("tau\n"), len(text)):
        try:
            warnings = read_draws(write(tmp_path / "fit.csv", text[:end])).warnings
        except InputError as error:
            assert re.search("cut off|no rows", str(error)), text[:end]
        else:
            assert end > text.rindex(",") and "cut off" in warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (stan_text(VALUES, num_samples=8), "10 draws, but its settings promise 8"),
        (stan_text(VALUES, method="variational"), "method 'variational', not draws"),
        (stan_text(VALUES, method="optimize"), "method 'optimize', not draws"),
        (stan_text(numbers(10, 3), "mu,p_mu,g_mu"), "diagnostic file"),
        (stan_text(VALUES) * 2, "header appears again"),
        (stan_text(VALUES, save_warmup="maybe"), "save_warmup = maybe"),
        (stan_text(VALUES, save_warmup=1, num_warmup="", adapted=False), "do not say how many"),
    ],
    ids=range(7),
)
def test_other_stan_output_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"fit\.csv.*{message}"):
        read_draws(write(tmp_path / "fit.csv", text))


@pytest.mark.long
def test_memory_is_proportional_to_the_numbers(tmp_path):
    head, row = stan_text(numbers(1, 40), ",".join(f"b.{i}" for i in range(40))).split("0.9\n")
    path = tmp_path / "fit.csv"
    for rows in (20_000, 50_000):
        body = row.removesuffix(TIMING) * rows
        write(path, head.replace("num_samples = 1", f"num_samples = {rows}") + "\n" + body)
        tracemalloc.start()
        size = read_draws(path).values.nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert size == 8 * rows * 41 and peak < 3 * size


CHAINS = numbers(2, 3, 6)  # [chain, variable, draw]
INDEX = "alpha 1 6\nb[1,2]\t7\t12\nsigma.y  13  1.8e+01\n"


def coda_text(chain, first=1001):
    return rows_of(([first + 2 * i, v] for row in CHAINS[chain] for i, v in enumerate(row)), "  ")


@pytest.mark.parametrize(
    ("indexes", "chains"),
    [
        (["CODAindex.txt"], ["CODAchain1.txt", "CODAchain2.txt"]),
        (["codaIndex.txt"], ["coda1.txt", "coda2.txt"]),
        (["a1.ind", "a2.ind"], ["a1.out", "a2.out"]),
    ],
)
def test_coda_files_find_each_other(tmp_path, indexes, chains):
    indexes = [write(tmp_path / name, INDEX) for name in indexes]
    chains = [write(tmp_path / name, coda_text(chain)) for chain, name in enumerate(chains)]
    for source in (chains, indexes, [*chains, *indexes]):
        draws = read_draws(source)
        assert (draws.names, draws.warnings) == (("alpha", "b[1,2]", "sigma.y"), ())
        np.testing.assert_array_equal(draws.values, CHAINS.transpose(0, 2, 1))


def test_coda_variables_are_aligned_by_iteration(tmp_path):
    write(tmp_path / "a.ind", "a 1 4\nb 5 6\n")
    draws = read_draws(write(tmp_path / "a.out", "1 .1\n2 .2\n3 .3\n4 .4\n2 20\n4 40\n"))
    assert draws.values.tolist() == [[[0.2, 20], [0.4, 40]]]
    assert "different iterations" in draws.warnings[0]


def test_coda_from_the_first_iteration_may_hold_warm_up(tmp_path):
    write(tmp_path / "a.ind", INDEX)
    path = write(tmp_path / "a.out", coda_text(0, first=1))
    assert "--burn-in" in read_draws(path).warnings[0]
    assert read_draws(path, burn_in=2).warnings == ()


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (INDEX + "extra 19 24\n", "18 rows, but .* describes 24. It is cut off"),
        ("alpha 1 6\n", "index is cut off"),
        ("a 1 9\nb 10 18\n", "line 7: the iterations of a are not increasing"),
        ("a 1 12\nb 7 18\n", "overlap"),
        ("a 0 18\n", "out of order"),
        ("a 1 6\na 7 18\n", "line 2: a is listed twice"),
        ("a 1\n", "line 1: expected a name"),
    ],
)
def test_a_coda_index_must_match_its_chain(tmp_path, index, message):
    with pytest.raises(InputError, match=message):
        read_draws([write(tmp_path / "x.ind", index), write(tmp_path / "y.out", coda_text(0))])


def test_half_a_coda_pair_is_explained(tmp_path):
    with pytest.raises(InputError, match="give its index file too"):
        read_draws(write(tmp_path / "y.out", coda_text(0)))
    with pytest.raises(InputError, match="Give its chain files too"):
        read_draws(write(tmp_path / "x.ind", INDEX))
