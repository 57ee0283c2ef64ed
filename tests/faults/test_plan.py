import random

from tools.faults.faults import Fault, plan

KINDS = [
    [Fault("kill", name, None, frozenset(name)) for name in "ab"],
    [Fault("freeze", name, None, frozenset(name)) for name in "ab"],
    [Fault("cut", "c", None, frozenset("c"))],
    [Fault("rotate", "all", None)],
]


def rounds(seed, count=40):
    return list(plan(KINDS, count, random.Random(seed)))


def test_the_seed_fixes_the_plan():
    assert rounds(1) == rounds(1) != rounds(2)


def test_each_fault_comes_up_before_any_kind_does_thrice():
    dealt = [fault for round_ in rounds(1, count=8) for fault, _ in round_]
    assert len(dealt) == 8
    assert set(dealt) == {fault for kind in KINDS for fault in kind}


def test_faults_overlap_unless_they_claim_the_same_thing():
    played = [[fault for fault, _ in round_] for round_ in rounds(1)]
    assert max(map(len, played)) == 3
    for faults in played:
        assert len({fault.claims for fault in faults}) == len(faults)
        assert len(faults) == 1 or all(fault.claims for fault in faults)
