"""Replay: whatever a step has seen, a repeat of it sees again.

`operations` has what a handler can do that must not happen twice. Each is one `Replay.perform`, in `replay`:
`matching` finds the memo of an earlier run, or else the thing is done and gets one. Either way the
`sequencer` hands the outcome over, once it is on disk and in the order of its number. `tasks` knows the
handler's tasks and deadlines, `deadlines` stops those during a replay,
and `payloads` reads stored payloads under today's classes.
"""

from xmlpipeline.pump.replay.replay import Replay

__all__ = ["Replay"]
