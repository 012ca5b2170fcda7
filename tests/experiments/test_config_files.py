import pytest

from mcjax import InputError
from mcjax.experiments._loading import MAX_BYTES, load_config

TEXT = 'experiment = "jakstat"\ndescription = "Épo"\nthreshold = 0.75\n[model]\nsolver = "fixed"\n'


def load(folder, text, **overrides):
    path = folder / "my.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(path, overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, line_end):
    config = load(tmp_path, TEXT.replace("\n", line_end).encode(encoding))
    assert (config.description, config.threshold, config.model.solver) == ("Épo", 0.75, "fixed")


def test_an_override_wins_and_is_checked(tmp_path):
    assert load(tmp_path, f"seed = 1\n{TEXT}", seed=2).seed == 2
    with pytest.raises(InputError, match="chains = 0"):
        load(tmp_path, TEXT, chains=0)


BAD = {
    "line 2: this is not UTF-8": TEXT.encode("cp1252"),
    "`experiment` is missing": "",
    "Did you mean 'jakstat'": TEXT.replace("jakstat", "JAKSTAT"),
    "Unknown key 'treshold'. Did you mean 'threshold'": TEXT.replace("thr", "tr"),
    "Unknown key 'model.seed'. Did you mean 'seed'": TEXT + "seed = 1\n",
    "without quotes": TEXT.replace("0.75", '"0.75"'),
    "threshold = True": TEXT.replace("0.75", "true"),
    "threshold = nan": TEXT.replace("0.75", "nan"),
    "line 3.*decimals with a point": TEXT.replace("0.75", "0,75"),
    "line 3.*no-break space": TEXT.replace("= 0", "=\xa00"),
    "line 5.*left double quotation mark": TEXT.replace('"fixed"', "“fixed”"),
    'line 5.*Put text in "quotes"': TEXT.replace('"fixed"', "fixed"),
    "line 2.*Windows path": TEXT.replace("Épo", r"C:\Users"),
    "line 2.*'seed = 2'": f"seed = 1\nseed = 2\n{TEXT}",
    "not valid TOML": TEXT[:-4],
    "larger than the limit": "#" * (MAX_BYTES + 1),
    "nested more than 16": "a = " + "[" * 20 + "]" * 20,
    "nested more than": "a = " + "[" * 100_000,
    "nested more": "a." * 100_000 + "a = 1",
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_config_names_the_file_and_the_cause(tmp_path, message):
    with pytest.raises(InputError, match=rf"my\.toml.*{message}"):
        load(tmp_path, BAD[message])
