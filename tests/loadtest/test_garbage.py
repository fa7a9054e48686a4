from unittest import mock

from epdg_client.loadtest import garbage


def test_full_collections_wait_for_as_much_garbage_as_there_are_tunnels():
    with mock.patch.object(garbage, "gc") as gc:
        collector = garbage.Collector(0)
        collector.consider(1, on=10_000, ended=9_999)
        assert gc.collect.call_count == 0
        collector.consider(2, on=10_000, ended=10_000)
        collector.consider(3, on=10, ended=10_010)
        assert gc.collect.call_count == 1
        collector.consider(3 + garbage.MAX_INTERVAL, on=10, ended=10_010)
        assert gc.collect.call_count == 2
