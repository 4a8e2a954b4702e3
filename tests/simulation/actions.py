"""What clients do to a running process, and what goes wrong with it. Each picks its own subject."""

import math
from functools import partial

import trio

from tests.simulation import agents, checks
from tests.simulation.determinism import TICK
from tests.simulation.driver import WRITE_FAULTS
from tests.simulation.history import Inject, Request
from tests.simulation.interpreter import Job
from tests.simulation.programs import DELAYS, SIGNALS, THREAD_KEYS
from xmlpipeline.errors import Refusal, Unavailable
from xmlpipeline.journal import Effects
from xmlpipeline.pump import Injection

CLIENT_TIMEOUTS = (*[math.inf] * 18, TICK, 16 * TICK)
IF_BUSY = (*["queue"] * 8, "cancel", "refuse")


async def request(world, process, kind, subject, call, *details):
    """Call the pump, and check what an acknowledgement promises."""
    if process.dead:
        return
    made = Request(kind, subject, world.clock.now, world.tables.commits, details)
    world.history.requests.append(made)
    world.trace.add("request", kind, subject, *details)
    end, why = "unsure", ()
    try:
        with trio.move_on_after(world.random.choice(CLIENT_TIMEOUTS)) as waiting:
            made.result = await call()
            end = "acknowledged"
        world.trace.coverage["request given up"] += waiting.cancelled_caught
    except Refusal as refusal:
        end, why = "unsure" if isinstance(refusal, Unavailable) else "refused", (refusal.message,)
    finally:
        made.end = "unsure" if process.dead else end
        made.ended_after = world.tables.commits
    world.trace.add(f"{kind} {made.end}", subject, *why)
    if made.end == "acknowledged":
        world.check(checks.AT_ACKNOWLEDGEMENT[kind], made)


async def inject(world, process):
    random, injections = world.random, []
    for _ in range(random.choice([1, 1, 1, 1, 2, 3])):
        thread_id = _thread(world) if random.random() < 0.45 else None
        earlier = world.tables.of_thread(thread_id)
        # The same actor again, so that mailboxes fill.
        program = world.programs.write(earlier[0].recipient if earlier and random.random() < 0.6 else None)
        key, after = None if thread_id else random.choice(THREAD_KEYS), random.choice(DELAYS)
        tags = random.choice([{}, {}, {program.job: "yes"}])
        if_busy = random.choice(IF_BUSY) if after is None else "queue"
        options = {"thread_key": key, "tags": tags, "after": after, "if_busy": if_busy}
        injections.append(Injection(program.to, Job(program.job), thread_id, **options))
        world.history.notes["if_busy"][program.job] = if_busy
        world.history.notes["due"][program.job, 0] = world.clock.now + (after or 0)
        named = [thread for thread in world.tables.threads.values() if key and thread.key == key]
        world.trace.coverage.update(f"inject by the key of a thread that is {t.status}" for t in named[-1:])
        world.trace.coverage["inject into a thread" if thread_id else "inject a new thread"] += 1
    world.trace.coverage["inject a batch"] += len(injections) > 1
    key = f"key{world.next_number()}" if random.random() < 0.6 else None
    await _send(world, process, Inject(injections, key))


async def repeat_inject(world, process):
    """Send an inject again under its key: one with an unsure end if there is one, or else any."""
    keyed = [r for r in world.history.requests if r.kind == "inject" and r.subject.key]
    unsure = [r for r in keyed if r.end == "unsure" and r.subject.receipts is None]
    if keyed:
        world.trace.coverage["inject repeated after a 503" if unsure else "inject repeated"] += 1
        await _send(world, process, world.random.choice(unsure or keyed).subject)


async def _send(world, process, wanted):
    async def call():
        if len(wanted.injections) > 1:
            return await process.pump.inject_all(wanted.injections, key=wanted.key)
        return [await process.pump.inject(wanted.injections[0], key=wanted.key)]

    await request(world, process, "inject", wanted, call)


async def signal(world, process, thread_id=None, name=None):
    if thread_id := thread_id or _thread(world, "active"):
        name, value = name or world.random.choice(SIGNALS), f"<signal {world.next_number()}>"
        call = partial(process.pump.signal, thread_id, name, value)
        await request(world, process, "signal", thread_id, call, name, value)


async def decide(world, process, message=None):
    if held := [message] if message else world.tables.with_status("held"):
        message = world.random.choice(held)
        decision = world.random.choice(["approve", "approve", "approve", "deny", "deny", "edit"])
        edited = Job(world.programs.write(message.recipient, depth=1).job) if decision == "edit" else None
        call = partial(process.pump.decide, message.id, decision, payload=edited)
        await request(world, process, decision, message, call, edited)


async def pause(world, process):
    name = world.random.choice(list(world.agents))
    await request(world, process, "pause", name, partial(process.pump.pause, name))


async def resume(world, process, name=None):
    name = name or world.random.choice(list(world.tables.paused or world.agents))
    await request(world, process, "resume", name, partial(process.pump.resume, name))


async def kill(world, process):
    if thread_id := _thread(world, "active"):
        await request(world, process, "kill", thread_id, partial(process.pump.kill, thread_id))


async def cancel(world, process):
    if thread_id := _thread(world, "active"):
        await request(world, process, "cancel", thread_id, partial(process.pump.cancel, thread_id))


async def unschedule(world, process):
    if scheduled := world.tables.with_status("scheduled"):
        message = world.random.choice(scheduled)
        call = partial(process.pump.unschedule, message.thread_id, message.id)
        await request(world, process, "unschedule", message, call)


async def retry(world, process):
    await _about_dead_letters(world, process, "retry", process.pump.retry)


async def dismiss(world, process):
    await _about_dead_letters(world, process, "dismiss", process.pump.dismiss)


async def _about_dead_letters(world, process, kind, command):
    """For one of a thread's dead letters, or for all."""
    if letters := world.tables.with_status("failed"):
        letter = world.random.choice(letters)
        ids = world.random.choice([None, None, [letter.id]])
        world.trace.coverage[f"{kind} by message id"] += ids is not None
        await request(world, process, kind, letter.thread_id, partial(command, letter.thread_id, ids), ids)


async def wait(world, process):
    if thread_id := _thread(world, "active"):
        await request(world, process, "wait", thread_id, partial(process.pump.finished, thread_id))


async def reload(world, process):
    async def call():
        with trio.CancelScope(shield=True):  # As the organism does.
            await process.pump.swap(agents.registry(world, process, world.agents), Effects())

    if process.pump.trouble is None and not process.dead:
        agent = _change_agents(world, "reload")
        world.history.versions.append((world.clock.now, world.agents))
        await request(world, process, "reload", agent, call)


async def stop(world, process):
    """Stop gracefully. At times the file has changed by the next start."""
    grace = world.random.choice([0, 0.125, 2])
    world.trace.add("stop", "grace", grace)
    if world.random.random() < 0.3:
        _change_agents(world, "file changed")
    await process.pump.stop(grace)


async def crash(world, process):
    process.crash("crash")


async def break_journal(world, process):
    """Have the next write or read go wrong, and at times the one after it too."""
    world.faults += world.random.choices([*WRITE_FAULTS, "read fails"], k=world.random.choice([1, 1, 1, 2]))


def _change_agents(world, how):
    world.agents, kind, agent = agents.changed(world.random, world.agents)
    world.trace.add(f"{how}: {kind}", agent)
    return agent


def _thread(world, status=None):
    """Mostly one of that status, but now and then any."""
    threads = list(world.tables.threads.values())
    if status and world.random.random() < 0.9:
        threads = [thread for thread in threads if thread.status == status]
    return world.random.choice(threads).id if threads else None


WEIGHTS = {
    inject: 6, repeat_inject: 2, signal: 3, decide: 4, pause: 1, resume: 1.5, kill: 1, retry: 3, reload: 2,
    dismiss: 0.7, wait: 1, stop: 1, crash: 1.5, break_journal: 2, unschedule: 1, cancel: 1,
}  # fmt: skip
