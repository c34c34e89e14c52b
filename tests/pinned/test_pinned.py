import json

import pytest

from tests.pinned.cases import CASES, FILE, answer

ROUNDING = 0.01  # of a standard error: features are in float32, and processors sum them in different orders
# Training magnifies that: a rounded chance can put another row into a minibatch of the warm-up.
TRAINED = {"every_default": 0.1, "default_solver": 0.1, "deep_features_on_curved_readings": 0.1}


@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_the_pinned_one(case):
    pinned, found = json.loads(FILE.read_text())[case.__name__], answer(case)
    assert list(found) == list(pinned)
    share = TRAINED.get(case.__name__, ROUNDING)
    for name, expected in pinned.items():
        rounding = share * min(expected["errors"].values())
        assert found[name]["values"] == pytest.approx(expected["values"], abs=rounding)
        assert found[name]["errors"] == pytest.approx(expected["errors"], rel=ROUNDING)
        assert found[name]["warnings"] == expected["warnings"]
