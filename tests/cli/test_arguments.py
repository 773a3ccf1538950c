"""The command line refuses words that stand on the wrong side of `--`."""

from pathlib import Path

import pytest

from hsfem_mpi.cli.arguments import _COMMANDS, parse
from hsfem_mpi.errors import InputError

SOLVE = ["solve", "m.h5", "-o", "wanted.h5"]


@pytest.mark.parametrize(
    "words",
    [
        *("-online_ksp_view", "-online_ksp_type gmres", "-offline_pc_type=icc", "-options_left"),
        *("-on_error_abort", "-fp_trap", "-log_view", "--online_ksp_view"),
    ],
)
def test_a_petsc_option_needs_its_separator(words):
    with pytest.raises(InputError, match="PETSc option; write it after `--`"):
        parse([*SOLVE, *words.split()])
    arguments = parse([*SOLVE, "--", *words.split()])
    assert (arguments.output, arguments.petsc) == (Path("wanted.h5"), words.split())


@pytest.mark.parametrize("word", ["-output", "-output=r.h5", "-forcings", "-quiet"])
def test_a_long_flag_needs_two_hyphens(word):
    with pytest.raises(InputError, match="two hyphens"):
        parse([*SOLVE, word])


@pytest.mark.parametrize("words", ["-o r.h5", "--set basis.size=3", "--tolerance=0.1"])
def test_our_flags_do_not_go_to_petsc(words):
    with pytest.raises(InputError, match="move the flag before"):
        parse(["solve", "m.h5", "--", "-online_ksp_view", *words.split()])


def test_joined_and_signed_values_are_kept():
    words = ["-omy_result.h5", "-fmy_well", "-f", "-north_well", "-f", "-online_pump"]
    arguments = parse(["solve", "m.h5", *words])
    assert arguments.output == Path("my_result.h5")
    assert arguments.forcing == ["my_well", "-north_well", "-online_pump"]


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_command_has_its_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse([command, "--help"])
    assert _COMMANDS[command][0] in " ".join(capsys.readouterr().out.split())
