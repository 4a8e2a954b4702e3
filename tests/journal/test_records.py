from tests.support.kernel import running
from xmlpipeline.journal import Effects, Record


async def test_a_record_is_found_under_any_id_that_it_can_be_written_under(store):
    ids = ["a\N{NO-BREAK SPACE}b", "a\N{ZERO WIDTH JOINER}b", "a\nb", "\U000e0fff"]
    async with running(store) as organism:
        await organism.pump.write(Effects([Record("note", id_, {}) for id_ in ids]))
        assert [(await organism.journal.record("note", id_)).id for id_ in ids] == ids
        assert [await organism.journal.record("note", id_) for id_ in ("a\0b", "\ud800")] == [None, None]
