import random

import pytest
import rfc8785

from bimark_provenance.base.canonical import rfc8785_json

VALUES = [None, True, 0, -0.0, 64.0, 12.3, 1e-4, 9e-5, 1e15, 1e21, 2**53 - 1, [1, None], [1.0], {}]
VALUES += ["", "é\u2028\x7f", '"\\\b\x1f\n', "\U0001f600", {"b": 1e-7, "a": [2.0]}]


def test_the_quick_way_gives_the_same_bytes_as_the_library():
    rng = random.Random(0)
    for _ in range(3000):
        names = rng.sample(["a", "B", "a_", "\ue000", "\U0001f600", "z"], rng.randint(0, 3))
        floats = [rng.uniform(-1, 1) * 10 ** rng.randint(-6, 17), round(rng.uniform(0, 128), 1)]
        statement = {name: rng.choice(rng.choice([VALUES, floats])) for name in names}
        assert rfc8785_json(statement) == rfc8785.dumps(statement)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 2**53, "\ud800", b"bytes"])
def test_it_refuses_what_the_library_refuses(value):
    with pytest.raises(ValueError, match=r"."):
        rfc8785_json({"a": value})
