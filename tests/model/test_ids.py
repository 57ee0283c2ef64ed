import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcgw.model.ids import canonical, canonical_pattern


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("SIP:Engine-1@Fire.Example", "sip:Engine-1@fire.example"),
        ("sip:%61%2d%41@fire.example", "sip:a-A@fire.example"),
        ("sip:a%40b%c3%a9@fire.example.", "sip:a%40b%C3%A9@fire.example"),
        ("sip:%2561@fire.example", "sip:%2561@fire.example"),
    ],
)
def test_the_one_spelling(text, wanted):
    assert canonical(text) == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("a@fire.example", "not a URI"),
        ("sip:a@fire.example;user=phone", "parameters"),
        ("sip:a@fire.example?subject=x", "headers"),
        ("sip:a:secret@fire.example", "password"),
        ("sip:a@fire.example:5060", "port"),
        ("sip:a@\u212aoeln.example", "outside ASCII"),
        ("sip:a@b@fire.example", "unescaped"),
        ("sip:a%6@fire.example", "unescaped"),
        ("sip:a@fire.example\n", "no valid domain"),
        (f"sip:{'a' * 250}@b", "longer than 255"),
    ],
)
def test_what_is_refused_is_named_and_not_quoted(text, cause):
    with pytest.raises(ValueError, match=cause) as raised:
        canonical(text)
    assert not text or text not in str(raised.value)


@given(st.text("abAB01-_.!~*'()", min_size=1, max_size=20), st.randoms(use_true_random=False))
def test_every_spelling_of_an_id_gives_the_same(name, chance):
    def any_case(text):
        return "".join(chance.choice([c, c.upper()]) for c in text)

    escaped = "".join(chance.choice([c, any_case(f"%{ord(c):x}")]) for c in name)
    spelt = f"{any_case('sip')}:{escaped}@{any_case('fire.example')}"
    assert canonical(spelt) == f"sip:{name}@fire.example"


@given(st.from_regex(r"[sS]ip:([aA+/.]|%[2-7][015aAfF]){1,8}@[aA](\.[bB])?\.?", fullmatch=True))
def test_canonical_ids_stay_as_they_are(text):
    assert canonical(canonical(text)) == canonical(text)


def test_patterns_are_spelt_as_ids_are():
    assert canonical_pattern("SIP:%55*@*.Example") == "sip:U*@*.example"
    with pytest.raises(ValueError, match="has no scheme"):
        canonical_pattern("u*@fire.example")
