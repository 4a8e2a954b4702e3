import pytest
import trio

from xmlpipeline.server.throttle import MAX_ADDRESSES, Throttle
from xmlpipeline.web.errors import HttpError


async def test_an_address_is_refused_until_its_window_ends(autojump_clock):
    throttle = Throttle(2, 60, "requests")
    throttle.count("192.0.2.1")
    await trio.sleep(20)
    throttle.count("192.0.2.1")
    throttle.check("192.0.2.2")
    with pytest.raises(HttpError) as refused:
        throttle.check("192.0.2.1")
    assert (refused.value.status, refused.value.retry_after) == (429, 40)
    await trio.sleep(40)
    throttle.count("192.0.2.1")
    throttle.check("192.0.2.1")


async def test_the_addresses_of_one_ipv6_network_count_together():
    throttle = Throttle(1, 60, "requests")
    throttle.count("2001:db8::1")
    throttle.check("2001:db8:0:1::1")
    with pytest.raises(HttpError):
        throttle.check("2001:db8::2")


async def test_memory_is_bounded_and_given_back(autojump_clock):
    throttle = Throttle(1, 60, "requests")
    for number in range(MAX_ADDRESSES + 50):
        throttle.count(f"client-{number}")
    assert len(throttle) == MAX_ADDRESSES
    await trio.sleep(60)
    throttle.count("192.0.2.1")
    assert len(throttle) == 1
