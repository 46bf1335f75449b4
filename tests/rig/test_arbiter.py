from random import Random

import pytest

from orchestrator.rig.arbiter import Turns


def test_channels_share_a_temperature_and_queue_for_another():
    turns = Turns()
    assert turns.claim("a", {"chamber": 60}) == turns.claim("b", {"chamber": 60}) == ""
    assert turns.claim("a", {"chamber": None}) == "chamber, which channel b wants at 60 °C"
    assert turns.holders("chamber") == {"b": 60}
    assert turns.claim("c", {"chamber": 60}) == "chamber, which channel a wants off"  # no jumping the queue
    assert turns.claim("b", {"chamber": 60}) == ""
    assert turns.claim("b", {"chamber": None}) == "chamber, which channel c wants at 60 °C"
    assert turns.claim("a", {"chamber": None}) == ""


def test_a_source_given_up_is_free_only_once_it_is_off_the_battery():
    turns = Turns()
    turns.claim("a", {"load": "a"})
    turns.wire("a", "load")
    turns.claim("a", {})
    assert turns.claim("b", {"load": "b"}) == "load, which channel a needs"
    turns.wire("a", None)
    assert turns.claim("b", {"load": "b"}) == ""


def test_a_holder_does_not_give_way_to_one_that_waits_for_it():
    turns = Turns()
    turns.claim("a", {"chamber": 60, "supply": "a"})
    assert turns.claim("b", {"chamber": 20, "load": "b"})
    assert turns.claim("a", {"chamber": 60, "load": "a"}) == ""


@pytest.mark.parametrize("seed", range(30))
def test_random_campaigns_never_clash_and_all_finish(seed):
    random, turns = Random(seed), Turns()

    def step(name):
        sources = random.sample(["supply", "load"], random.randrange(3))
        return {"chamber": random.choice([None, 40, 60])} | dict.fromkeys(sources, name)

    todo = {name: [step(name) for _ in range(20)] for name in "abcd"}
    for _ in range(20 * 4 * 4):  # a round in which nobody moves is followed by one in which somebody does
        for name in random.sample(list(todo), len(todo)):
            if not todo[name]:
                turns.release(name)
            elif not turns.claim(name, todo[name][0]):
                todo[name].pop(0)
            assert all(
                len(set(turns.holders(thing).values())) <= 1 for thing in ("chamber", "supply", "load")
            )
    assert not any(todo.values())
