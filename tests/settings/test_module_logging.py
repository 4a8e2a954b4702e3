"""Modules that set logging up, run afresh in a program that embeds the organism."""

import logging

import pytest

from xmlpipeline.config import ConfigError, load_config

CODE = """
import logging
log = logging.getLogger("reloaded.shop")
log.addHandler(logging.NullHandler())
def a(): ...
"""


def test_a_handler_that_a_module_adds_is_not_doubled(tmp_path):
    log, file = logging.getLogger("reloaded.shop"), tmp_path / "organism.yaml"
    log.addHandler(programs := logging.NullHandler())
    file.write_text("agents: [{name: a, function: shop.a}]")
    for ending in ("", "# Edited."):
        (tmp_path / "shop.py").write_text(CODE + ending)
        load_config(file)
    (tmp_path / "shop.py").write_text(CODE + "1 / 0")
    with pytest.raises(ConfigError):
        load_config(file)
    assert len(log.handlers) == 2 and programs in log.handlers
