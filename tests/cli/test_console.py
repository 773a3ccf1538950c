import logging

from hsfem_mpi.cli import console


def test_a_warning_is_printed_once_and_other_lines_each_time(capsys):
    log = logging.Logger("own")
    log.addHandler(console._Console())
    for _ in range(2):
        log.warning("the raster has holes")
        log.info("solving")
    assert capsys.readouterr().err.splitlines() == [
        "hsfem: warning: the raster has holes",
        "hsfem: solving",
        "hsfem: solving",
    ]
