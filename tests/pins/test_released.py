"""Every line under `released/` still holds. A version may add to them, and never takes one away."""

import pytest

from tests.pins.observe import RELEASED, TOPICS, observe


@pytest.mark.parametrize("topic", TOPICS)
async def test_nothing_that_was_released_is_gone(topic, tmp_path):
    released = set((RELEASED / f"{topic}.txt").read_text().splitlines())
    assert released
    assert sorted(released - await observe(topic, tmp_path)) == []
