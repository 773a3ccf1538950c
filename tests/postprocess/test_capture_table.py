import pytest

import hsfem_mpi as hs
from hsfem_mpi.postprocess.tables.capture import capture_summary


@pytest.mark.parametrize(
    ("cells", "quantity", "has_note"),
    [
        ([4, 4], {"point": [0.5, 0.5]}, True),
        ([4, 4], {"flow": "left"}, False),
        ([4, 4], {"integral": 1}, False),
        # In 1D, u stays finite at a source.
        ([4], {"point": [0.5]}, False),
    ],
)
def test_only_a_point_value_is_said_to_have_no_limit(cells, quantity, has_note):
    source = {"mesh": {"cells": cells}, "coefficient": {}, "quantities": {"q": quantity}}
    assert ("without limit" in capture_summary(hs.capture_map(source, "q", -1))) == has_note
