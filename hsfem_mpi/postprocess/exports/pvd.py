"""A time series for ParaView: a .vtu file for each time, and a .pvd file that lists them."""

from collections.abc import Callable
from pathlib import Path
from xml.sax.saxutils import quoteattr

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.atomic import replacing


def frame_paths(output: Path, count: int) -> list[Path]:
    """The .vtu files that go with `output`, in a folder beside it."""
    if not output.name.isprintable():
        raise InputError(f"{quoted(output)}: XML cannot hold this name; name another output")
    folder = output.with_name(f"{output.stem}_vtu")
    return [folder / f"{step:04}.vtu" for step in range(count)]


def write_pvd(output: Path, times: Floats, write_frame: Callable[[Path, int], None]) -> None:
    """Write a .vtu file for each time by calling `write_frame`, and then the list of them."""
    frames = frame_paths(output, len(times))
    with replacing(output) as listing:
        for step, frame in enumerate(frames):
            with replacing(frame) as partial:
                write_frame(partial, step)
                # If a later step fails, an earlier list would show a mixture of two results.
                output.unlink(missing_ok=True)
        names = [quoteattr(frame.relative_to(output.parent).as_posix()) for frame in frames]
        entries = "".join(
            f'<DataSet timestep="{time!r}" file={name}/>\n'
            for time, name in zip(times.tolist(), names, strict=True)
        )
        listing.write_text(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<VTKFile type="Collection" version="1.0">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n",
            encoding="utf-8",
        )
