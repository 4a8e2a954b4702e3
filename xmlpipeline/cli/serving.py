"""The process that `xmlpipeline run` is: an organism, its server, its log and its end."""

import gc
import logging
from contextlib import suppress
from functools import partial

import attrs
import trio

from xmlpipeline.cli.banner import print_banner
from xmlpipeline.cli.logs import set_up_logging
from xmlpipeline.cli.reloading import reload_on_hangup, reload_on_save
from xmlpipeline.cli.shutdown import EXIT_MARGIN, Watchdog, on_signals
from xmlpipeline.cli.terminal import CommandError, ExitCode
from xmlpipeline.config import OrganismSpec
from xmlpipeline.errors import Refusal
from xmlpipeline.exception_groups import leaf_errors
from xmlpipeline.journal import JournalError
from xmlpipeline.organism import Organism, open_organism
from xmlpipeline.server import CannotServe, check_address, serve
from xmlpipeline.settings.secrets import secrets_in

log = logging.getLogger("xmlpipeline")


@attrs.define
class Process:
    """The process of `xmlpipeline run`, with its flags. It takes over signals, logging and the exit."""

    _first_spec: OrganismSpec
    _host: str | None
    _port: int | None
    _store: str | None
    _node: str | None
    _watch: bool
    _log_level: str | None
    _log_format: str | None
    _organism: Organism | None = None
    _watchdog: Watchdog = attrs.Factory(Watchdog)
    _starting: trio.CancelScope = attrs.Factory(trio.CancelScope)

    @property
    def _spec(self) -> OrganismSpec:
        return self._organism.spec if self._organism else self._first_spec

    def run(self) -> None:
        """Serve until the organism has stopped. Raises `CommandError` if it cannot start."""
        set_up_logging(self._log_level, self._log_format, self._redact)
        gc.freeze()  # What has been imported stays, so no collection need look at it again.
        stopped = False
        try:
            trio.run(self._serve)
            stopped = True
        except* (Refusal, JournalError, CannotServe) as group:
            raise CommandError(self._redact("\n".join(map(str, leaf_errors(group))))) from None
        finally:
            self._watchdog.exit_code = 0 if stopped else ExitCode.REFUSED
            self._watchdog.exit_within(2)  # Python waits at its exit for the threads that handlers started.

    def _redact(self, text: str) -> str:
        store = self._store or ""
        password = store.partition("://")[2].rpartition("@")[0].partition(":")[2]
        more = [*self._first_spec.redact.secrets, password, *secrets_in(store)]
        return self._spec.redact.including(more)(text)

    async def _serve(self) -> None:
        hangups, pending_hangups = trio.open_memory_channel[None](1)
        on_signals(partial(self._signalled, trio.lowlevel.current_trio_token()), partial(_offer, hangups))
        with self._starting:
            await check_address(self._spec, self._host, self._port)
            async with (
                open_organism(self._spec, store=self._store, node=self._node) as organism,
                trio.open_nursery() as tasks,
            ):
                self._organism = organism
                address = await tasks.start(partial(serve, organism, host=self._host, port=self._port))
                tasks.start_soon(reload_on_hangup, organism, pending_hangups)
                if self._watch:
                    await tasks.start(reload_on_save, organism)
                agents = [agent for agent in organism.pump.registry.agents.values() if not agent.builtin]
                with suppress(BrokenPipeError):  # Whoever started us may have wanted only the address.
                    node = organism.pump.node if organism.journal.shared else None
                    await trio.to_thread.run_sync(print_banner, organism.spec, agents, address, node)
                await organism.stopping.wait()
                hangups.close()
                self._watchdog.exit_within(organism.spec.grace + EXIT_MARGIN)
                log.info("Stopping. Running steps have %g s; Ctrl-C ends it at once", organism.spec.grace)

    def _signalled(self, loop: trio.lowlevel.TrioToken) -> None:
        self._watchdog.exit_within(self._spec.grace + EXIT_MARGIN)
        with suppress(trio.RunFinishedError):
            loop.run_sync_soon(self._stop)

    def _stop(self) -> None:
        if self._organism is None:
            self._starting.cancel()
        else:
            self._organism.stop()


def _offer(hangups: trio.MemorySendChannel[None]) -> None:
    with suppress(trio.WouldBlock, trio.ClosedResourceError):  # One that is pending serves for this one too.
        hangups.send_nowait(None)
