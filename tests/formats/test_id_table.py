import json

import pytest

from mcgw.formats import id_table
from mcgw.formats.id_table import load_table
from mcgw.model.errors import BadFileError
from tests.support.processes import mcgw

A, X = "sip:u2@fire.internal", "sip:engine-2@fire.example"
B, Y = "sip:U1@fire.internal", "sip:Engine-1@fire.example"
CLEAN = f"internal,external\n{A},{X}\n{B},{Y}\n"
NOTED = f"internal,external,note\n{A},{X},Löschzug\n{B},{Y},café\n"

AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page in a note": NOTED.encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title and empty rows": f"Units, May\n,\n\nInternal,EXTERNAL\n,\n{A},{X}\n\n{B},{Y}\n,\n",
    "spaces": f" internal , external\xa0\n {A} ,\xa0{X}\n{B}\u200b, {Y} \n",
    "quotes": f'"internal", "external"\n"{A}", "{X}"\n"{B}","{Y}"\n',
    "other order, more columns": f"n,external,internal\n1,{X},{A}\n2,{Y},{B}\n",
    "note of two lines": f'internal,external,note\n{A},{X},"one\ntwo"\n{B},{Y},\n',
    "two files joined": f"internal,external\n{A},{X}\n\ufeffinternal,external\n{B},{Y}\n",
    "repeated pair": f"{CLEAN}{A},{X}\n",
    "comment": f"{CLEAN}# checked in May\n",
    "pasted from a chat": f"```csv\n{CLEAN}```\n",
    "other spelling": CLEAN.replace(A, "SIP:%752@Fire.Internal"),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_a_table_reads_the_same_however_it_was_saved(saved, content):
    outward, inward = load_table(saved(content))
    assert list(outward.items()) == [(A, X), (B, Y)]
    assert inward == {X: A, Y: B}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (f"{A},{X}\n", "needs a header row"),
        (b"PK\x03\x04rest", "is a workbook"),
        ("internal,external,internal\n", "row 1: two columns are named internal"),
        (f"Title\n\ninternal,external\n{A},\n", "row 4: external is empty"),
        (f"internal,external\n{A}\n", "row 2: external is empty"),
        (f"internal,external\n1001,{X}\n", "row 2: internal '1001' is not a URI"),
        (f"internal,external\n{A};user=phone,{X}\n", "row 2: .* has URI parameters"),
        (f"internal,external\nsip:ö@a.b,{X}\n".encode("cp1252"), "row 2: .* outside ASCII"),
        (f"{CLEAN}{A},sip:z@fire.example\n", "rows 2 and 4: the internal ID"),
        (f"{CLEAN}sip:z@fire.internal,{Y}\n", "rows 3 and 4: the external ID"),
        (f'internal,external,note\n{A},{X},"6 wheels\n{B},{Y},\n', "row 2: a quote is not closed"),
        (f"internal,external\nsip:\x1b[2J@a.b,{X}\n", r"sip:\\x1b\[2J"),
    ],
)
def test_a_bad_table_is_refused_by_row(saved, content, message):
    with pytest.raises(BadFileError, match=message):
        load_table(saved(content))


def test_several_bad_rows_are_named_at_once_but_not_all(saved):
    with pytest.raises(BadFileError) as raised:
        load_table(saved("internal,external\n" + f"bad,{X}\n" * 500))
    lines = str(raised.value).splitlines()
    assert "row 2:" in lines[0] and "row 11:" in lines[9]
    assert lines[10].endswith("the rows after row 11 were not checked")


def test_the_limit_counts_pairs_and_not_empty_rows(saved, monkeypatch):
    monkeypatch.setattr(id_table, "MAX_ROWS", 2)
    assert len(load_table(saved(CLEAN + ",\n" * 5))[0]) == 2
    with pytest.raises(BadFileError, match="more than the limit of 2 rows"):
        load_table(saved(f"{CLEAN}sip:a@b.c,sip:d@e.f"))


def test_the_command_prints_pairs_in_order_or_nothing(saved):
    done = mcgw("ids", saved(CLEAN), "--json")
    assert json.loads(done.stdout) == {
        "pairs": [{"internal": A, "external": X}, {"internal": B, "external": Y}]
    }
    assert mcgw("ids", saved(CLEAN)).stdout.split() == [A, X, B, Y]
    refused = mcgw("ids", saved(CLEAN + "a,b\n"))
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "row 4" in refused.stderr
