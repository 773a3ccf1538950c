"""What every command pays before it starts to work."""

import sys

import pytest
from support import hsfem, run, small, write_problem


@pytest.mark.slow
def test_a_command_on_a_box_loads_only_what_it_needs_and_collects_garbage(tmp_path):
    problem = tmp_path / "box.toml"
    problem.write_text("mesh.cells = [4, 4]\ncoefficient.modes = [0.5]\nsamples.count = 8\n")
    code = (
        "import gc, sys; from hsfem_mpi.cli.main import main\n"
        "assert main() == 0 and gc.isenabled() and gc.get_freeze_count()\n"
        "print(*sys.modules)"
    )
    loaded = set(run([sys.executable, "-c", code, "direct", problem, "-f", "1"]).stdout.split())
    assert "hsfem_mpi.studies.direct" in loaded
    assert not loaded & {"scipy.spatial", "scipy.stats", "matplotlib", "meshio"}
    assert "hsfem_mpi.importers.meshes.read" not in loaded


@pytest.mark.slow
def test_solve_loads_no_other_command_and_leaves_the_choice_of_transport_open(tmp_path):
    hsfem("build", write_problem(tmp_path / "p.toml", small()), "-o", tmp_path / "m.h5")
    code = (
        "import os, sys; from hsfem_mpi.cli.main import main\n"
        "before = os.environ.get('OMPI_MCA_pml')\n"
        "assert main() == 0 and os.environ.get('OMPI_MCA_pml') == before\n"
        "print(*sys.modules)"
    )
    loaded = set(run([sys.executable, "-c", code, "solve", tmp_path / "m.h5"]).stdout.split())
    assert "hsfem_mpi.online.stage" in loaded
    others = ("offline", "studies", "postprocess.pictures", "config.problem")
    assert not loaded & {f"hsfem_mpi.{name}" for name in others}
