from random import Random

import pytest

from orchestrator.rig.arbiter import Arbiter


def test_channels_share_a_temperature_and_queue_for_another():
    arbiter = Arbiter()
    assert arbiter.claim("a", {"chamber": 60}) == arbiter.claim("b", {"chamber": 60}) == ""
    assert arbiter.claim("a", {"chamber": None}) == "chamber, which channel b wants at 60 °C"
    assert arbiter.holders("chamber") == {"b": 60}
    assert arbiter.claim("c", {"chamber": 60}) == "chamber, which channel a wants off"  # no jumping the queue
    assert arbiter.claim("b", {"chamber": 60}) == ""
    assert arbiter.claim("b", {"chamber": None}) == "chamber, which channel c wants at 60 °C"
    assert arbiter.claim("a", {"chamber": None}) == ""


def test_a_source_given_up_is_free_only_once_it_is_off_the_battery():
    arbiter = Arbiter()
    arbiter.claim("a", {"load": "a"})
    arbiter.wire("a", "load")
    arbiter.claim("a", {})
    assert arbiter.claim("b", {"load": "b"}) == "load, which channel a needs"
    arbiter.wire("a", None)
    assert arbiter.claim("b", {"load": "b"}) == ""


def test_a_holder_does_not_give_way_to_one_that_waits_for_it():
    arbiter = Arbiter()
    arbiter.claim("a", {"chamber": 60, "supply": "a"})
    assert arbiter.claim("b", {"chamber": 20, "load": "b"})
    assert arbiter.claim("a", {"chamber": 60, "load": "a"}) == ""


@pytest.mark.parametrize("seed", range(30))
def test_random_campaigns_never_clash_and_all_finish(seed):
    random, arbiter = Random(seed), Arbiter()

    def step(name):
        sources = random.sample(["supply", "load"], random.randrange(3))
        return {"chamber": random.choice([None, 40, 60])} | dict.fromkeys(sources, name)

    todo = {name: [step(name) for _ in range(20)] for name in "abcd"}
    for _ in range(20 * 4 * 4):  # a round in which nobody moves is followed by one in which somebody does
        for name in random.sample(list(todo), len(todo)):
            if not todo[name]:
                arbiter.release(name)
            elif not arbiter.claim(name, todo[name][0]):
                todo[name].pop(0)
            assert all(
                len(set(arbiter.holders(thing).values())) <= 1 for thing in ("chamber", "supply", "load")
            )
    assert not any(todo.values())
