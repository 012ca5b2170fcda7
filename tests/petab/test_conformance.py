"""`mcjax conformance`, on cases of our own in the layout of the public suite."""

import math

import pytest
import yaml
from scipy import stats

from mcjax.errors import InputError
from mcjax.petab.conformance import cases_in, faults_of
from tests.petab.writing import write

LLH, LOG_PRIOR = float(stats.norm(2).logpdf(1.5)), -math.log(9.99)
TRUE = {"llh": LLH, "chi2": 0.25, "log_prior": {"k": LOG_PRIOR}}
TRUE["unnorm_log_posterior"] = LLH + LOG_PRIOR


def case(folder, simulations=(2,), **changes):
    folder.mkdir(parents=True)
    (folder / "simulated.tsv").write_text("\n".join(map(str, ["simulation", *simulations])))
    solution = TRUE | {f"tol_{name}": 1e-3 for name in (*TRUE, "simulations")} | changes
    solution["simulation_files"] = ["simulated.tsv"]
    (folder / "problem_solution.yaml").write_text(yaml.safe_dump(solution))
    return write(folder, 2)


def test_a_true_solution_passes_and_each_wrong_twin_fails(tmp_path):
    assert faults_of(case(tmp_path / "true")) == []
    wrong = {name: value + 0.002 for name, value in TRUE.items() if name != "log_prior"}
    wrong |= {"simulations": [2.002], "log_prior": {"k": math.nan}}
    faults = faults_of(case(tmp_path / "wrong", **wrong))
    assert {fault.split()[0] for fault in faults} == set(wrong)
    assert "should have 2" in faults_of(case(tmp_path / "more", simulations=[2, 2]))[0]


def test_a_case_that_is_refused_has_failed(tmp_path):
    (path := case(tmp_path / "case")).with_name("model.xml").unlink()
    assert "There is no file" in faults_of(path)[0]


def test_a_folder_with_no_cases_is_no_success(tmp_path):
    with pytest.raises(InputError, match="has no case"):
        cases_in(tmp_path)


@pytest.mark.long
def test_the_command_counts_the_cases_and_fails_if_one_does(command, tmp_path):
    case(tmp_path / "suite/sbml/1"), case(tmp_path / "suite/pysb/1")
    done = command("conformance", "suite")
    assert done.returncode == 0 and "1 of 1 cases pass" in done.stdout
    assert "were not run: 1" in done.stdout
    case(tmp_path / "suite/sbml/2", llh=0.0)
    done = command("conformance", "suite")
    assert done.returncode == 1 and "FAIL  sbml/2/problem.yaml llh is off" in done.stdout
