"""Schedules: injects that the clock makes.

`timing` says when a schedule is due. Its `cursor` says how far it has got, and is committed with each inject.
Every node runs the `ticker`, and `service` has what clients ask for.
"""

from xmlpipeline.patterns.base import Pattern
from xmlpipeline.patterns.schedules.api import api
from xmlpipeline.patterns.schedules.config import SCHEDULES
from xmlpipeline.patterns.schedules.ticker import run_schedules

PATTERN = Pattern(section=SCHEDULES, background=run_schedules, api=api)
