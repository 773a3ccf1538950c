"""Bad input: status 2, one message that names the cause, and nothing left behind."""

import copy

import h5py
import numpy as np
import pytest
from fuzzing import fuzz
from hypothesis import strategies as st
from support import COARSE_MESH, FEW_SAMPLES, hsfem, small, tolerates, write_problem

import hsfem_mpi as hs

BAD = {
    "basis.tolerence=0.1": "unknown key 'tolerence'; did you mean 'tolerance'",
    "mush.cells=1": "did you mean 'mesh'",
    "mesh.cells=[0, 4]": "mesh.cells: must be",
    "mesh.cells=[1, 1]": "every node has a fixed value",
    "mesh.cells=[100000, 100000]": "mesh.cells: .*memory",
    "mesh.bounds=[[0, 1], [1, 0]]": "mesh.bounds",
    "mesh.file=none.msh": "mesh.file: .*none.msh",
    "coefficient.mean=1 +* x": "coefficient.mean: ",
    "coefficient.mean=__import__('os')": "coefficient.mean: ",
    "coefficient.mean=log(x - 0.5)": "coefficient.mean: is nan at",
    "coefficient.mean=z": "mesh is 2D",
    "coefficient.mean=900": "coefficient: is inf",
    "coefficient.transform=identity": r"coefficient: is -.* in sample \d+, and must be positive",
    "coefficient.count=1000000": "coefficient.count",
    "coefficient.law=gauss": "coefficient.law: unknown value",
    "samples.count=0": "samples.count",
    "samples.count=true": "samples.count",
    "samples.seed=-1": "samples.seed",
    "samples.order=4": "samples.order: has no meaning",
    "samples.file=none.npy": "samples.file",
    "basis.size=99": "raise probe_count",
    "basis.size=nan": "basis.size",
    "basis={ polynomial = 40 }": "lower the degree",
    "basis.include=['tilde']": "did you mean 'tilt'",
    "forcings.f=1/(x - x)": "forcings.f: is inf",
    "boundary.lft.value=1": "did you mean 'left'",
    "boundary.elsewhere.flux=0": "floats",
    "quantities.q.point=[2, 2]": "quantities.q: .*outside the mesh",
    "quantities.a/b.integral=1": "slash",
    "parallel.memory_gb=0.01": "needs about .* of memory per rank",
}


@pytest.mark.parametrize("setting", BAD)
def test_bad_keys_are_named(tmp_path, setting):
    from hsfem_mpi.config.keys import parse_setting

    path = write_problem(tmp_path / "p.toml", small())
    with pytest.raises(hs.InputError, match=BAD[setting]) as caught:
        hs.build(hs.load_problem(path, dict([parse_setting(setting)])), tmp_path / "m.h5")
    assert str(caught.value).count(f"{path}: ") == 1
    assert "\n" not in str(caught.value)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "words", "cause"),
    [
        (
            3,
            "build p.toml -o m.h5 --set coefficient.transform=identity --set coefficient.mean=1.6",
            "must be positive",
        ),
        (2, "run p.toml -o out -f sin(x", "forcings"),
        (
            2,
            "build p.toml -o m.h5 --set mesh.cells=[2000,2000] --set basis.probe_count=1000",
            "memory",
        ),
        (2, "build none.toml -o m.h5", "none.toml"),
        (2, "solve p.toml -o r.h5", "not an HDF5 file"),
        (2, "build p.toml -o m.h5 --frobnicate", "unrecognized"),
        (None, "build p.toml -o p.toml", "also an input"),
        (None, "build p.toml -o p.toml/m.h5", "cannot be written"),
        (None, "build p.toml -o m.h5 -- -offline_pc_type nonsense", "-offline_ options"),
        (None, "example gaus", "did you mean 'gauss'"),
    ],
)
def test_one_message_on_any_ranks(tmp_path, ranks, words, cause):
    path = write_problem(tmp_path / "p.toml", small())
    done = hsfem(*words.split(), ranks=ranks, status=2, cwd=tmp_path)
    (message,) = [line for line in done.stderr.splitlines() if line.startswith("hsfem: error")]
    assert cause in message
    assert "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize("package", ["petsc4py", "mpi4py", "h5py"])
def test_a_failed_import_names_its_fix(tmp_path, package):
    (tmp_path / f"{package}.py").write_text("raise ImportError('no such library')")
    path = write_problem(tmp_path / "p.toml", small())
    done = hsfem("direct", path, status=1, env={"PYTHONPATH": str(tmp_path)})
    assert "scripts/install" in done.stderr
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.slow
def test_copies_of_rank_zero_are_refused(tmp_path):
    path = write_problem(tmp_path / "p.toml", small())
    done = hsfem(
        "build", path, "-o", tmp_path / "m.h5", status=1, env={"SLURM_STEP_NUM_TASKS": "4"}
    )
    assert "each is rank 0 of 1" in done.stderr
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[basis]\ntolerance = 0,01", "decimals with a point"),
        ("[coefficient]\nmean = “1”", "straight quotes"),
        ("[coefficient]\nmean = x + 1", "in quotes"),
        ('[mesh]\nfile = "C:\\Users\\me.msh"', "paths with /"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "nested too deeply"),
        ("", "mesh: is missing"),
    ],
    ids=range(7),
)
def test_broken_toml_gets_its_cause(tmp_path, text, cause):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(hs.InputError, match=cause):
        hs.load_problem(tmp_path / "p.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_problem_as_windows_saves_it(tmp_path, encoding):
    text = '[Mesh]\nCells = [4]\n[coefficient]\nLaw = " Normal"\nmodes = [0.5]\n'
    text += '[forcings]\n"débit " = 1\n'
    (tmp_path / "p.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    clean = {"mesh": {"cells": [4]}, "coefficient": {"modes": [0.5]}, "forcings": {"débit": 1}}
    found, wanted = (
        hs.direct(hs.load_problem(s, {"samples.count": 8})) for s in (tmp_path / "p.toml", clean)
    )
    assert found.forcings == wanted.forcings
    assert np.array_equal(found.std, wanted.std)


FULL = small(
    mesh={"cells": [3, 3], "bounds": [[0, 1], [0, 1]]},
    samples={"rule": "mc", "count": 4, "seed": 1},
    basis={"size": 1, "probe_count": 3, "sources": {"count": 2}, "include": ["f"], "enrich": True},
    boundary={"left": {"value": 1}, "top": {"robin": 1, "ambient": 0}},
    forcings={"f": {"formula": 1, "points": [[0.5, 0.5, 1]], "modes": ["x"], "variables": [1]}},
    quantities={
        "p": {"point": [0.5, 0.5], "quantiles": [0.5], "exceeds": [0]},
        "q": {"flow": "left"},
    },
    parallel={"solver": "auto"},
)
FULL["coefficient"] |= {"law": "uniform", "range": [0, 1], "anisotropy": [1, 2], "mean": 0}
FULL["coefficient"]["field"] = {
    "covariance": "matern",
    "length": 1,
    "count": 2,
    "std": 1,
    "smoothness": 1,
}


def places(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


SCALARS = st.sampled_from(
    [0, 1, 2, -1, 0.5, 10**400, 1e308, float("nan"), float("inf"), True, "", "x", "left", "\0"]
)


def nested(inner):
    keys = st.sampled_from(["file", "regions", "law", "a"])
    return st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=2)


VALUES = st.recursive(SCALARS | st.text(max_size=5), nested, max_leaves=6)


def answer_with(change):
    """Answer FULL with another value at one place."""
    place, value = change
    source = table = copy.deepcopy(FULL)
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = value
    try:
        overrides = {"samples.count": 4} if place[0] != "samples" else {}
        result = hs.direct(hs.load_problem(source, overrides))
    except hs.InputError as error:
        assert str(error).startswith("problem: ")
        raise
    assert np.isfinite(result.mean).all() and np.isfinite(result.std).all()


@pytest.mark.slow
@tolerates(FEW_SAMPLES, COARSE_MESH)
def test_any_value_gives_an_answer_or_a_refusal():
    answer_with((("samples", "seed"), 2))
    changes = st.tuples(st.sampled_from(list(places(FULL))), st.none() | SCALARS | VALUES)
    fuzz(changes, answer_with, 1200)


def test_a_strangers_model_runs_no_code_and_reads_no_files(built, tmp_path):
    path = built(small())[1].stage.stored.path
    original = path.read_bytes()

    def changed(name, value):
        (tmp_path / "strange.h5").write_bytes(original)
        with h5py.File(tmp_path / "strange.h5", "r+") as file:
            old = file[name][()]
            del file[name]
            file[name] = value(old)
        return tmp_path / "strange.h5"

    code = f"__import__('os').mkdir({str(tmp_path / 'ran')!r})".encode()
    edits = {
        "forcings/index": lambda old: np.frombuffer(
            old.tobytes().replace(b"1 + x - 2*y", code), "u1"
        ),
        "basis/means": lambda old: h5py.ExternalLink(path, "basis/means"),
        "basis/sizes": lambda old: old + 1,
        "basis/covariance": lambda old: old[:, :3],
        "coupled/columns": lambda old: old[::-1],
        "coupled/values": lambda old: old * np.nan,
        "space/cells": lambda old: old + 1,
        "space/free": lambda old: old * 0,
        "summary": lambda old: np.frombuffer(b'{"tolerance": "x", "sampling_error": []}', "u1"),
    }
    for number, (name, edit) in enumerate(edits.items()):
        strange = changed(name, edit).rename(tmp_path / f"strange-{number}.h5")
        with pytest.raises(hs.InputError, match="strange"):
            hs.load_model(strange).solve()
    assert not (tmp_path / "ran").exists()


def test_slips_get_the_right_fix(built, tmp_path):
    _, model = built(small())
    (tmp_path / "empty.toml").touch()
    with pytest.raises(hs.InputError, match=r"empty\.toml: holds no forcing"):
        model.solve(tmp_path / "empty.toml")
    with pytest.raises(hs.InputError, match="did you mean 'tilt'"):
        model.solve("tlit")
    with pytest.raises(hs.InputError, match=r"problem's \.toml"):
        hs.load_problem(model.stage.stored.path)
    with pytest.raises(hs.InputError, match=r"u\(0\.5, 0\.5\)"):
        hs.correct(model, forcing="tilt")
