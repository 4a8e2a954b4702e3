"""Nothing that is acknowledged is lost or doubled."""


def an_acknowledged_inject_is_on_disk(world, request):
    for injection, receipt in zip(request.subject.injections, request.result, strict=True):
        message = world.tables.messages.get(receipt.message_id)
        assert message, f"{injection.payload.job} was acknowledged and is not on disk"
        wanted = injection.payload.job, injection.to, injection.thread_id or receipt.thread_id
        assert (message.job, message.recipient, message.thread_id) == wanted, f"{message} is not {wanted}"


def a_repeated_key_gets_the_same_ids(world, request):
    inject = request.subject
    inject.receipts = inject.receipts or request.result
    assert request.result == inject.receipts, f"{inject} got {inject.receipts}, and then {request.result}"


def an_inject_is_stored_whole_and_once(world, commit):
    jobs = [message.job for message in commit.messages if message.parent_id is None and not message.is_start]
    if not jobs:
        return
    stored = world.history.notes["injected"]
    for job in jobs:
        assert job not in stored, f"{job} was stored twice"
        stored[job] = True
    for inject in _injects(world):
        found = [injection.payload.job in stored for injection in inject.injections]
        assert all(found) or not any(found), f"only a part of {inject} was stored"


def a_refused_inject_stores_nothing(world, followers):
    for inject in _injects(world):
        if all(request.end == "refused" for request in world.history.requests_for("inject", inject)):
            job = inject.injections[0].payload.job
            assert job not in world.history.notes["injected"], f"{inject} was refused, and is on disk"


def _injects(world):
    return [request.subject for request in world.history.requests if request.kind == "inject"]
