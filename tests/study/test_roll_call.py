from lostat.study.clusters.roll_call import Roll


def test_a_silent_worker_is_named_every_ten_minutes_and_kept():
    told = []
    roll = Roll(told.append, patience=300)
    for seconds in (1, 100, 601, 700, 1201):
        roll.update({"a": ("first", 1, False, seconds, ["task"]), "b": ("second", 1, False, 1, [])})
        assert roll.stuck_tasks() == ({"task"} if seconds > 60 else set())
    assert [text.partition(":")[0] for text in told] == [
        f"the worker first has been silent for {minutes} min" for minutes in (10, 20)
    ]
    assert (roll.usable, roll.responsive) == ({"a": 1, "b": 1}, {"b"})
