from xmlpipeline.backoff import backoff_delay


def test_the_delay_doubles_from_the_first_up_to_the_maximum():
    assert [backoff_delay(failures, 0.5, 5) for failures in range(1, 7)] == [0.5, 1, 2, 4, 5, 5]


def test_no_number_of_failures_overflows():
    assert backoff_delay(10**9, 0.001, 300) == 300
    assert backoff_delay(10**9, 0, 300) == 0
