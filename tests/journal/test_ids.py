import uuid

from xmlpipeline.journal import new_id


def test_ids_are_uuids_whose_first_eight_characters_differ_and_which_sort_together():
    ids = [new_id() for _ in range(1000)]
    assert all(str(parsed := uuid.UUID(each)) == each and parsed.version == 8 for each in ids)
    numbers = [int(each[:8], 16) for each in ids]
    assert [(number - numbers[0]) % 2**32 for number in numbers] == list(range(1000))
