"""What the hop that saw a break adds: ends for members who are gone, and gaps."""

import pytest

from mcgw import v1
from mcgw.model.flows import GROUP, USER, outcome
from mcgw.transport.follower import Follower
from tests.support.peers import ANN, BOB

CREW = (GROUP, "sip:crew@fire.example")
RESERVE = (GROUP, "sip:reserve@fire.example")


def follower(*users, groups=(), **options):
    targets = v1.Targets(users=users, groups=[name for _, name in groups])
    made = Follower(v1.SubscribeRequest(targets=targets, subscription_id="s"), **options)
    made.attach()
    return made


def listing(group, *members, complete=True):
    own = outcome(group, v1.RESULT_OK)
    own.members_complete = complete
    return [own, *(outcome((USER, each), v1.RESULT_OK, group) for each in members)]


def added(to, outcomes, token=b"1", gaps=()):
    """The members that it ends, and the users whom the message then gives a gap."""
    message = v1.SubscribeResponse(outcomes=outcomes, resume_token=token, gaps=gaps)
    to.receive(message)
    more = message.outcomes[len(outcomes) :]
    assert all(each.result == v1.RESULT_LEFT for each in more)
    assert all(each.reason == v1.GAP_REASON_REPLAY_WINDOW for each in message.gaps)
    return [(each.target, each.via) for each in more], [each.user for each in message.gaps]


def break_off(following):
    following.interrupt()
    following.attach()


def test_a_member_who_is_not_listed_again_is_ended_once_the_list_is_complete():
    following = follower(groups=[CREW])
    assert added(following, listing(CREW, ANN, BOB)) == ([], [])
    break_off(following)
    assert added(following, listing(CREW, BOB, complete=False)) == ([], [])
    assert added(following, listing(CREW)) == ([(ANN, CREW[1])], [ANN])
    break_off(following)
    assert added(following, listing(CREW, BOB)) == ([], [])


def test_a_member_whose_end_the_owner_told_is_not_ended_again():
    following = follower(groups=[CREW])
    added(following, listing(CREW, ANN))
    added(following, [outcome((USER, ANN), v1.RESULT_LEFT, CREW)])
    break_off(following)
    assert added(following, listing(CREW)) == ([], [])


def test_one_who_is_still_followed_by_another_way_has_no_gap():
    following = follower(ANN, groups=[CREW, RESERVE])
    added(following, listing(CREW, ANN, BOB) + listing(RESERVE, BOB))
    break_off(following)
    ends, gaps = added(following, listing(CREW) + listing(RESERVE, BOB))
    assert (ends, gaps) == ([(ANN, CREW[1]), (BOB, CREW[1])], [])


def test_one_who_is_gone_from_two_groups_has_one_gap():
    following = follower(groups=[CREW, RESERVE])
    added(following, listing(CREW, ANN) + listing(RESERVE, ANN))
    break_off(following)
    ends, gaps = added(following, listing(CREW) + listing(RESERVE))
    assert (len(ends), gaps) == (2, [ANN])


@pytest.mark.parametrize("cause", ["own break", "break further on", "late branch"])
def test_a_break_before_the_first_token_gives_each_shown_user_one_gap(cause):
    denied = "sip:hidden@fire.example"
    following = follower(ANN, denied, groups=[CREW], late=cause == "late branch")
    if cause == "own break":
        break_off(following)
    elif cause == "break further on":
        waiting = [outcome(each, v1.RESULT_INTERRUPTED) for each in ((USER, ANN), CREW)]
        assert added(following, waiting, token=b"") == ([], [])
    first = [outcome((USER, ANN), v1.RESULT_OK), outcome((USER, denied), v1.RESULT_DENIED)]
    assert added(following, first + listing(CREW, ANN, BOB)) == ([], [ANN, BOB])
    break_off(following)
    assert added(following, first[:1] + listing(CREW, ANN, BOB)) == ([], [])


def test_a_gap_that_the_owner_gives_is_not_given_twice():
    following = follower(ANN, late=True)
    own = v1.Gap(user=ANN, reason=v1.GAP_REASON_REPLAY_WINDOW)
    assert added(following, [outcome((USER, ANN), v1.RESULT_OK)], gaps=[own]) == ([], [ANN])
