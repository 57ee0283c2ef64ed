"""Pairs, rewritten domains and pseudonyms."""

from hypothesis import given
from hypothesis import strategies as st

from mcgw.border.config.keys import Keys
from mcgw.border.identity.id_map import IdMap
from mcgw.border.identity.pseudonyms import Pseudonyms
from mcgw.model import flows
from mcgw.model.flows import ALIAS
from mcgw.model.ids import canonical
from tests.border.owner import report
from tests.border.rig import U1

KEY, NEXT_KEY = bytes(range(64)), bytes(range(1, 65))
INSIDE, OUTSIDE = ["a.internal", "b.internal", "c.internal"], ["a.example", "b.example"]
HIDDEN = {"fire.internal": "fire.example"}


def ids_in(domains):
    names = st.sampled_from(["a", "b", "A"]) | st.text("abAB1-+", min_size=1, max_size=60)
    parts = (st.sampled_from(["sip", "sips"]), names, st.sampled_from(domains))
    return st.builds("{}:{}@{}".format, *parts)


@st.composite
def maps(draw):
    internal = draw(st.lists(ids_in(INSIDE), unique=True, max_size=5))
    external = draw(st.lists(ids_in(OUTSIDE), unique=True, max_size=5))
    pairs, domains, hidden = dict(zip(internal, external, strict=False)), {}, {}
    for ours, theirs in zip(INSIDE, draw(st.permutations(OUTSIDE)), strict=False):
        draw(st.sampled_from([domains, hidden, {}]))[ours] = theirs
    return IdMap(pairs, {v: k for k, v in pairs.items()}, domains, hidden, Pseudonyms([KEY], "p"))


def pseudonymous(partner="police", keys=(KEY,)):
    return IdMap({}, {}, {}, HIDDEN, Pseudonyms(keys, partner))


@given(maps(), ids_in(INSIDE))
def test_out_and_back_is_the_same_id(ids, internal):
    for each in (internal, *ids.outward):
        if external := ids.to_external(each):
            assert canonical(external) == external
            assert ids.to_internal(external) == each
    assert all(map(ids.to_external, ids.outward))


@given(maps(), ids_in(OUTSIDE + INSIDE))
def test_in_and_back_is_the_same_id(ids, external):
    internal = ids.to_internal(external)
    assert internal is None or ids.to_external(internal) == external
    assert internal is None or external.endswith(".example")


def test_a_pseudonym_is_stable_for_one_partner_and_useless_to_another():
    name = pseudonymous().to_external(U1)
    assert pseudonymous().to_external(U1) == name
    assert pseudonymous().to_internal(name) == U1
    assert pseudonymous("rail").to_external(U1) != name
    assert pseudonymous("rail").to_internal(name) is None
    assert len(pseudonymous().to_external("sip:x@fire.internal")) == len(name)


def test_the_pseudonyms_of_format_1_never_change():
    name = "p-q2css4d4f3j2rmn7lklp3lf3pnwldowtkud6exwqkzae5s5vypxh6pyfxhxzpcco"
    assert pseudonymous().to_external(U1) == f"sip:{name}@fire.example"


@given(st.integers(6, 60), st.sampled_from("abcxyz234AB-"))
def test_an_altered_pseudonym_names_nobody(place, letter):
    name = pseudonymous().to_external(U1)
    altered = name[:place] + letter + name[place + 1 :]
    assert pseudonymous().to_internal(altered) == (U1 if altered == name else None)


def test_after_a_rotation_old_pseudonyms_work_until_their_key_is_dropped():
    old, rotated = pseudonymous().to_external(U1), pseudonymous(keys=(NEXT_KEY, KEY))
    assert rotated.to_external(U1) != old
    assert rotated.to_internal(old) == rotated.to_internal(rotated.to_external(U1)) == U1
    assert pseudonymous(keys=(NEXT_KEY,)).to_internal(old) is None


async def test_labels_and_aliases_do_not_undo_a_pseudonym(rig):
    chief, shown = "sip:f1@fire.internal", "sip:chief@fire.example"
    for partner in rig.partners.values():
        partner["mapping"] = {"pseudonyms": HIDDEN, "pairs": {chief: shown}}
    await rig.reload()
    rig.lms.reports[U1] = [report(U1, ue_label="Engine 1", functional_aliases=[chief])]
    rig.lms.sets[ALIAS, chief] = [U1]
    labels = []
    for name, caller in (("police", rig.police), ("rail", rig.rail)):
        user = pseudonymous(name, Keys.load(rig.folder / "keys.json").pseudonyms).to_external(U1)
        (crossed,) = (await caller.locate(user)).reports
        assert not crossed.functional_aliases
        assert not (await caller.locate(aliases=[shown])).reports
        labels.append(crossed.ue_label)

        configure = flows.CONFIGURE_TEMPORARILY
        await caller.ask(configure, user, ue_label=crossed.ue_label)
        await caller.ask(configure, user, ue_label="Engine 1")
        asked = [each for each in rig.lms.requests if type(each) is configure.request]
        shown_label, guess = (each.ue_label for each in asked[-2:])
        assert shown_label == "Engine 1" != guess
        assert (await caller.ask(configure, user, functional_alias=shown)).results[user] == "denied"
    assert len({"Engine 1", "", *labels}) == 4
